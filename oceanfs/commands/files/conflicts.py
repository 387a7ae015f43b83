"""Lists conflicts and recent merges."""

import os
from collections.abc import Iterator

from oceanfs.api.files import Conflict, ListConflicts, ListMergedFiles, MergedFile
from oceanfs.commands.files.unmerging import writers_of_ours
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.times import local_time
from oceanfs.merge.conflicts import OpenConflict, open_conflicts
from oceanfs.volume.merge_log import MergeSide, list_merges, method_shown, side_of
from oceanfs.volume.records import Records


@handles(ListConflicts)
async def conflicts(context: Context, request: ListConflicts) -> tuple[Conflict, ...]:
    workspace = context.device.require_workspace()
    found = await workspace.fetcher.retrying(open_conflicts, workspace.working.layers.shared)
    return tuple(map(as_conflict, found))


def as_conflict(conflict: OpenConflict) -> Conflict:
    return Conflict(
        os.fsdecode(conflict.path or b"."),
        os.fsdecode(conflict.copy_path) if conflict.copy_path else None,
        conflict.device,
        conflict.is_incomplete,
        conflict.is_ignored,
        os.fsdecode(conflict.other_path) or None,
        None if conflict.advice is None else conflict.advice.summary,
        None if conflict.advice is None else conflict.advice.command,
    )


@handles(ListMergedFiles)
async def merged_files(context: Context, request: ListMergedFiles) -> tuple[MergedFile, ...]:
    workspace, names = context.device.require_workspace(), context.device.ledger.roster.all_names
    return await workspace.fetcher.retrying(lambda: tuple(_merged_files(Records(workspace.present().tree), names)))


def _merged_files(records: Records, names: list[str]) -> Iterator[MergedFile]:
    """Lists the recorded merges, except those of files that have since been deleted."""
    for merge in list_merges(records):
        if (ino := records.current_of(merge.lineage)) is not None:
            ours, others = side_of(records, merge, MergeSide.OURS), writers_of_ours(records, merge, names)
            path, how = os.fsdecode(records.path_of(ino)), method_shown(records, merge)
            whens = (None if ours is None else merge.when(side) for side in MergeSide)
            yield MergedFile(path, how, local_time(merge.time_ns), merge.device, others, *whens)
