"""`resolve`: settles conflicts by keeping one side of each, or both."""

import time
from collections import Counter, defaultdict
from collections.abc import Sequence

from oceanfs.api.actions import ActionNews, ActionResult, Keep, ResolveConflicts
from oceanfs.api.mount_table import encode_path
from oceanfs.commands.actions.running import ActionPlan, run_planned
from oceanfs.commands.caller import Caller
from oceanfs.commands.handlers import Context, handles
from oceanfs.errors import OceanError
from oceanfs.merge.conflicts import OpenConflict, discard, open_conflicts, promote
from oceanfs.runtime.gauge import ProgressGauge
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.action_log import ActionKind
from oceanfs.volume.companions import beside, companions
from oceanfs.volume.inode import ROOT, Ino, Link
from oceanfs.volume.records import Records
from oceanfs.volume.units.directory_database import is_whole_database
from oceanfs.volume.units.repository import is_git_directory
from oceanfs.workspace.command_edit import CommandEdit


@handles(ResolveConflicts)
async def resolve_conflicts(context: Context, request: ResolveConflicts, caller: Caller[ActionNews]) -> ActionResult:
    """Settles all the conflicts that were named, or none."""
    paths, is_previewed = list(map(encode_path, request.paths)), request.dry_run or request.token is not None

    async def plan(edit: CommandEdit, gauge: ProgressGauge) -> ActionPlan:
        conflicts = await edit.do(conflicts_meant_by, edit.records, paths)
        return await edit.do(Settlement(edit.records, is_previewed=is_previewed).settle, conflicts, request.keep)

    return await run_planned(context, request, caller, plan)


def conflicts_meant_by(records: Records, paths: Sequence[bytes]) -> list[OpenConflict]:
    """A path that is a side of a conflict means that conflict. Any other means all the conflicts below it.

    They come in reverse order of path, so that what is in a directory is settled before the directory.
    """
    if not paths:
        raise OceanError("No path was given; see `oceanfs-ctl conflicts`.")
    conflicts = open_conflicts(records)
    by_side = defaultdict(list)
    for conflict in conflicts:
        for part in conflict.parts:
            by_side[part.path].append(conflict)
        by_side[conflict.path].append(conflict)
        by_side[conflict.copy_path or conflict.path].append(conflict)
    for conflict in conflicts:
        if (original := original_of(records, conflict)) is not None and records.entry(*conflict.link) is None:
            by_side[records.path_of(original)].append(conflict)
    meant: set[OpenConflict] = set()
    for path in paths:
        found = by_side.get(path) or [each for each in conflicts if not path or each.path.startswith(path + b"/")]
        if not found:
            lack = "does not exist" if records.find(path) is None else "has no conflict"
            raise OceanError(f"{quoted(path)} {lack}; see `oceanfs-ctl conflicts`.")
        meant.update(found)
    return [each for each in reversed(conflicts) if each in meant]


def original_of(records: Records, conflict: OpenConflict) -> Ino | None:
    """Returns what has the contested name, or else the file that had it, if that was renamed and not deleted."""
    if (ino := records.entry(*conflict.link)) is not None:
        return ino
    record = records.conflict(conflict.ino)
    moved = None if record is None else records.current_of(record.original)
    return None if moved == conflict.ino else moved


class Settlement:
    """Settles conflicts in a draft. It removes a directory with files in it only for one who has seen them listed."""

    def __init__(self, records: Records, *, is_previewed: bool) -> None:
        self._records, self._is_previewed, self._now_ns = records, is_previewed, time.time_ns()

    def settle(self, conflicts: list[OpenConflict], keep: Keep) -> ActionPlan:
        records, before = self._records, Records(self._records.draft.base)
        sides = [side for each in conflicts for side in (original_of(records, each), each.ino) if side is not None]
        if keep == "original":
            self._keep_originals([part for conflict in conflicts for part in conflict.parts or [conflict]])
        else:
            for conflict in filter(lambda each: each.advice is not None, conflicts):
                advice = f"keep the original, or run there: {conflict.advice and conflict.advice.command}"
                raise OceanError(f"{quoted(conflict.path)} is a git repository; {advice}")
            {"copy": self._keep_copies, "both": self._keep_both, "deletion": self._keep_deletions}[keep](conflicts)
        kept = [ino for ino in dict.fromkeys(sides) if ino in records and records.links(ino) == before.links(ino)]
        first = conflicts[-1]
        subject = before.find(first.path) or first.ino
        subject = before.lineage_of(subject) if len(conflicts) == 1 else _directory_above(before, conflicts)
        return ActionPlan(ActionKind.RESOLVE, subject, keep, len(conflicts), kept=kept)

    def _keep_originals(self, conflicts: list[OpenConflict]) -> None:
        for conflict in conflicts:
            if conflict.copy_link is not None and original_of(self._records, conflict) is None:
                raise OceanError(f"The original of {quoted(conflict.path)} is gone; keep the copy, or the deletion.")
        for conflict in conflicts:
            self._records.set_conflict(conflict.ino, None)
            if conflict.copy_link is not None:
                self._discard(conflict.ino, conflict.copy_link)

    def _keep_copies(self, conflicts: list[OpenConflict]) -> None:
        # A copy may have a copy of its own, which is then one more candidate for the first name.
        first_of = {each.copy_path: each.path for each in conflicts if each.copy_path is not None}
        copies = Counter(first_of.get(path, path) for path in first_of.values())
        for conflict in conflicts:
            shown, count = quoted(conflict.path), copies[first_of.get(conflict.path, conflict.path)]
            if not count and not conflict.other_path:
                raise OceanError(
                    f"{shown} was kept against a delete and has no copy; keep the original or the deletion."
                )
            if count > 1:
                raise OceanError(f"{shown} has {count} conflict copies; name the copy to keep, or keep the original.")
        for conflict in conflicts:
            if conflict.copy_link is not None:
                if (original := self._records.entry(*conflict.link)) is not None:
                    self._empty(original, conflict.link)
                promote(self._records, conflict.ino, self._now_ns)
            elif conflict.other_path and conflict.path not in copies:
                self._take_other_name(conflict)

    def _keep_both(self, conflicts: list[OpenConflict]) -> None:
        for conflict in conflicts:
            if conflict.copy_link is None or original_of(self._records, conflict) is None:
                raise OceanError(f"{quoted(conflict.path)} has only one side left, so both cannot be kept.")
            self._records.set_conflict(conflict.ino, None)

    def _keep_deletions(self, conflicts: list[OpenConflict]) -> None:
        for conflict in conflicts:
            if conflict.other_path or (conflict.copy_link and original_of(self._records, conflict) is not None):
                raise OceanError(f"No side of {quoted(conflict.path)} is a deletion; keep the original, or the copy.")
        for conflict in conflicts:
            self._records.set_conflict(conflict.ino, None)
            self._discard(conflict.ino, conflict.copy_link or conflict.link)

    def _take_other_name(self, conflict: OpenConflict) -> None:
        records, (above, _, name) = self._records, conflict.other_path.rpartition(b"/")
        parent, members = records.find(above), {b"": conflict.ino, **companions(records, conflict.link)}
        if parent is None or not records[parent].is_directory:
            raise OceanError(f"There is no longer a directory {quoted(above)}; keep the original, or rename it.")
        is_inside = conflict.ino in (parent, *(link.parent for link in records.ancestry(parent)))
        if is_inside or any(records.entry(parent, name + suffix) for suffix in members):
            cause = "inside it" if is_inside else "taken"
            raise OceanError(f"{quoted(conflict.other_path)} is now {cause}; keep the original, or rename it.")
        records.set_conflict(conflict.ino, None)
        for suffix, ino in members.items():
            records.unlink(ino, beside(conflict.link, suffix), self._now_ns)
            records.link(ino, Link(parent, name + suffix), self._now_ns)

    def _discard(self, ino: Ino, link: Link) -> None:
        if self._records.entry(*link) == ino:  # It may have gone as the companion of another.
            self._empty(ino, link)
            discard(self._records, ino, link, self._now_ns)

    def _empty(self, top: Ino, top_link: Link) -> None:
        records = self._records
        if not records[top].children or is_whole_database(records, top) or is_git_directory(records, top):
            return
        if not self._is_previewed:
            shown = quoted(records.path_at(top_link))
            raise OceanError(f"{shown} is a directory with files in it; --dry-run lists them, and says how to go on.")
        for ino, link in reversed(list(records.subtree(top, top_link))[1:]):
            records.remove(ino, link, self._now_ns)


def _directory_above(records: Records, conflicts: list[OpenConflict]) -> Ino:
    """Returns the nearest directory that holds all the conflicts. They are sorted, so the first and the last decide."""
    first, last = (
        [each.link.parent, *(link.parent for link in records.ancestry(each.link.parent))]
        for each in (conflicts[0], conflicts[-1])
    )
    return next((ino for ino in first if ino in last), ROOT)
