"""Lists conflicts and recent merges, and settles conflicts by keeping one side of each."""

import os
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from oceanfs.api.files import Conflict, ListConflicts, ListMergedFiles, MergedFile, ResolveConflicts
from oceanfs.api.mount_table import encode_path
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.times import local_time
from oceanfs.errors import OceanError
from oceanfs.merge.conflicts import OpenConflict, discard, open_conflicts, promote
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.editors import EditKind, editors_since
from oceanfs.volume.merge_log import MergeSide, list_merges, method_shown, side_of
from oceanfs.volume.records import Records
from oceanfs.workspace.command_edit import CommandEdit


@handles(ListConflicts)
async def conflicts(context: Context, request: ListConflicts) -> tuple[Conflict, ...]:
    workspace = context.device.require_workspace()
    found = await workspace.fetcher.retrying(open_conflicts, workspace.working.layers.shared)
    return tuple(
        Conflict(
            os.fsdecode(each.path or b"."),
            os.fsdecode(each.copy_path) if each.copy_path else None,
            each.device,
            each.is_incomplete,
            each.is_ignored,
            os.fsdecode(each.other_path) or None,
            None if each.advice is None else each.advice.summary,
            None if each.advice is None else each.advice.command,
        )
        for each in found
    )


@handles(ListMergedFiles)
async def merged_files(context: Context, request: ListMergedFiles) -> tuple[MergedFile, ...]:
    workspace, names = context.device.require_workspace(), context.device.ledger.roster.all_names
    return await workspace.fetcher.retrying(lambda: tuple(_merged_files(Records(workspace.present().tree), names)))


def _merged_files(records: Records, names: list[str]) -> Iterator[MergedFile]:
    """Lists the recorded merges, except those of files that have since been deleted."""
    for merge in list_merges(records):
        if (ino := records.current_of(merge.lineage)) is not None:
            base, ours = (side_of(records, merge, side) for side in (MergeSide.BASE, MergeSide.OURS))
            editors = [] if ours is None else editors_since(base, ours, EditKind.CHANGED, names)
            others = tuple(name for name in editors if name != merge.device) or tuple(editors)
            path, how = os.fsdecode(records.path_of(ino)), method_shown(records, merge)
            whens = (None if ours is None else merge.when(side) for side in MergeSide)
            yield MergedFile(path, how, local_time(merge.time_ns), merge.device, others, *whens)


@handles(ResolveConflicts)
async def resolve_conflicts(context: Context, request: ResolveConflicts) -> int:
    """Settles all the conflicts that were named, or none."""
    workspace = context.device.require_workspace()
    with context.device.collector.paused():
        edit = await workspace.fetcher.retrying(CommandEdit, workspace)
        count = await edit.do(_resolve, edit.records, list(map(encode_path, request.paths)), request.keep_copy)
        await edit.publish()
    return count


def _resolve(records: Records, paths: Sequence[bytes], keep_copy: bool) -> int:
    conflicts = _meant_by(records, paths)
    if keep_copy:
        _keep_copies(records, conflicts)
    else:
        _keep_originals(records, [part for conflict in conflicts for part in conflict.parts or [conflict]])
    return len(conflicts)


def _meant_by(records: Records, paths: Sequence[bytes]) -> list[OpenConflict]:
    """A path that is a side of a conflict means that conflict. Any other means all the conflicts below it.

    They come in reverse order of path, so that what is in a directory is settled before the directory.
    """
    conflicts = open_conflicts(records)
    by_side = defaultdict(list)
    for conflict in conflicts:
        for part in conflict.parts:
            by_side[part.path].append(conflict)
        by_side[conflict.path].append(conflict)
        by_side[conflict.copy_path or conflict.path].append(conflict)
    meant: set[OpenConflict] = set()
    for path in paths:
        found = by_side.get(path) or [each for each in conflicts if not path or each.path.startswith(path + b"/")]
        if not found:
            lack = "does not exist" if records.find(path) is None else "has no conflict"
            raise OceanError(f"{quoted(path)} {lack}; see `oceanfs-ctl conflicts`.")
        meant.update(found)
    return [each for each in reversed(conflicts) if each in meant]


def _keep_copies(records: Records, conflicts: list[OpenConflict]) -> None:
    # A copy may have a copy of its own, which is then one more candidate for the first name.
    original_of = {each.copy_path: each.path for each in conflicts if each.copy_path is not None}
    copies = Counter(original_of.get(path, path) for path in original_of.values())
    for conflict in conflicts:
        shown, count = quoted(conflict.path), copies[original_of.get(conflict.path, conflict.path)]
        if conflict.advice is not None:
            raise OceanError(f"{shown} is a git repository; keep the original, or run there: {conflict.advice.command}")
        if conflict.other_path and not count:
            raise OceanError(f"{shown} was renamed twice and has no copy; keep the original, or rename it.")
        if not count:
            raise OceanError(f"{shown} was kept against a delete and has no copy; keep the original, or delete it.")
        if count > 1:
            raise OceanError(f"{shown} has {count} conflict copies; name the copy to keep, or keep the original.")
    for conflict in conflicts:
        if conflict.copy_link is not None:
            promote(records, conflict.ino, time.time_ns())


def _keep_originals(records: Records, conflicts: list[OpenConflict]) -> None:
    for conflict in conflicts:
        if conflict.copy_link is not None and records.entry(*conflict.link) is None:
            raise OceanError(f"The original of {quoted(conflict.path)} is gone; keep the copy, or delete it.")
    for conflict in conflicts:
        records.set_conflict(conflict.ino, None)
        if conflict.copy_link is not None:
            discard(records, conflict.ino, conflict.copy_link, time.time_ns())
