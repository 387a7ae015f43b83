"""`unmerge`: turns a text merge back into its two sides, as a conflict."""

import time
from itertools import count

from oceanfs.api.actions import ActionNews, ActionResult, Unmerge
from oceanfs.api.mount_table import encode_path
from oceanfs.commands.actions.running import ActionPlan, run_planned
from oceanfs.commands.caller import Caller
from oceanfs.commands.handlers import Context, handles
from oceanfs.errors import OceanError
from oceanfs.runtime.gauge import ProgressGauge
from oceanfs.transfer.subtree import NoSuchPath, quoted
from oceanfs.volume.action_log import ActionKind
from oceanfs.volume.conflict import ConflictRecord, conflict_name
from oceanfs.volume.editors import EditKind, editors_since
from oceanfs.volume.inode import Ino, Inode, Link
from oceanfs.volume.merge_log import MergeRecord, MergeSide, list_merges, side_of
from oceanfs.volume.records import Records
from oceanfs.workspace.command_edit import CommandEdit
from oceanfs.workspace.workspace import Workspace


@handles(Unmerge)
async def unmerge(context: Context, request: Unmerge, caller: Caller[ActionNews]) -> ActionResult:
    workspace = context.device.require_workspace()

    async def plan(edit: CommandEdit, gauge: ProgressGauge) -> ActionPlan:
        return await edit.do(_unmerge, workspace, edit.records, encode_path(request.path), request.result)

    return await run_planned(context, request, caller, plan)


def writers_of_ours(records: Records, merge: MergeRecord, names: list[str]) -> tuple[str, ...]:
    """Returns the devices that wrote the side which committed first, if they are known."""
    base, ours = (side_of(records, merge, side) for side in (MergeSide.BASE, MergeSide.OURS))
    editors = [] if ours is None else editors_since(base, ours, EditKind.CHANGED, names)
    return tuple(name for name in editors if name != merge.device) or tuple(editors)


def _unmerge(workspace: Workspace, records: Records, path: bytes, named: str | None) -> ActionPlan:
    """The earlier side gets the name. If the file has been edited since, it stays, and both sides become copies."""
    if (ino := records.find(path)) is None:
        raise NoSuchPath(path, None)
    merges = (each for each in list_merges(records) if records.current_of(each.lineage) == ino)
    if (merge := next((each for each in merges if named in (None, each.when(MergeSide.RESULT))), None)) is None:
        raise OceanError(f"{quoted(path)} has no such merge on record; see `oceanfs-ctl conflicts --merged`.")
    ours, theirs, result = (side_of(records, merge, each) for each in MergeSide if each is not MergeSide.BASE)
    if ours is None or theirs is None or result is None:
        raise OceanError(f"{quoted(path)} was too large for its sides to be kept; see `oceanfs-ctl log` for its past.")
    mine, lineage, now_ns = records[ino], records.lineage_of(ino), time.time_ns()
    if any(records[copy].content == theirs.content for copy in records.copies_of(lineage) if records.conflict(copy)):
        raise OceanError(f"{quoted(path)} has its sides beside it already; see `oceanfs-ctl conflicts`.")
    copies, editors = [(theirs, merge.device)], dict[Ino, bytes]()
    if mine.content == result.content:
        records.put_inode(ino, mine.with_content_of(ours)._replace(mtime_ns=ours.mtime_ns, ctime_ns=now_ns))
        editors[ino] = ours.editors
    elif mine.content != ours.content:
        copies.append((ours, next(iter(writers_of_ours(records, merge, workspace.device_names)), "other")))
    for side, device in copies:
        copy = workspace.working.numbers.take()
        editors[copy] = side.editors
        _add_copy(records, copy, ino, side._replace(ctime_ns=now_ns), device, merge.id.hex())
    kept = [] if ino in editors else [ino]
    return ActionPlan(ActionKind.UNMERGE, lineage, kept=kept, editors=editors)


def _add_copy(records: Records, copy: Ino, original: Ino, side: Inode, device: str, tag: str) -> None:
    """The copy has no base, so that no later merge joins the two again."""
    link = records.links(original)[0]
    names = (conflict_name(link.name, device, tag + f"-{attempt}" * (attempt > 1)) for attempt in count(1))
    name = next(each for each in names if records.entry(link.parent, each) is None)
    records.copy_inode(copy, records, original)
    records.put_inode(copy, records[copy].with_content_of(side)._replace(mtime_ns=side.mtime_ns))
    records.link(copy, Link(link.parent, name), side.ctime_ns)
    records.set_conflict(copy, ConflictRecord(records.lineage_of(original), link.name, name, device))
