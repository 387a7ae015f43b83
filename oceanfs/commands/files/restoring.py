"""`restore`: makes a path what it once was. Content is shared with the past, so no data moves."""

import time
from functools import partial

import trio

from oceanfs.api.actions import ActionNews, ActionResult, Restore
from oceanfs.api.mount_table import encode_path
from oceanfs.commands.actions.running import ActionPlan, run_planned
from oceanfs.commands.caller import Caller
from oceanfs.commands.files.restoring_across import borrowed, outer_source, refuse_while_shared
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.history.last_state import LastState, last_state
from oceanfs.commands.nested_past import PathAtTime
from oceanfs.commands.times import local_time
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.roster import Roster
from oceanfs.runtime.gauge import ProgressGauge
from oceanfs.transfer.subtree import PAGE_ENTRIES, SubtreeWalk, VisitedInode, quoted
from oceanfs.volume.action_log import ActionKind
from oceanfs.volume.beneath import remove_beneath
from oceanfs.volume.companions import SUFFIXES, companions, has_sqlite_header
from oceanfs.volume.inode import ROOT, Ino, Link
from oceanfs.volume.nesting_marks import note_emptying
from oceanfs.volume.records import Records
from oceanfs.workspace.command_edit import CommandEdit
from oceanfs.workspace.workspace import Workspace


@handles(Restore)
async def restore(context: Context, request: Restore, caller: Caller[ActionNews]) -> ActionResult:
    return await run_planned(context, request, caller, partial(_plan, context, request))


async def _plan(context: Context, request: Restore, edit: CommandEdit, gauge: ProgressGauge) -> ActionPlan:
    device, path = context.device, encode_path(request.path)
    workspace = source = device.require_workspace()
    retrying = device.fetcher.retrying
    if (outer := await outer_source(PathAtTime(context, path, request.when), request.source)) is not None:
        source = outer.context.device.require_workspace()
        retrying = source.fetcher.retrying
        when = f"@{local_time((await retrying(source.state_at, outer.when)).time_ns)}"
        past, top = await retrying(source.locate_in_past, outer.path, outer.when)
    elif request.when is None:
        last = await _last_state_of(device, path)
        past, top, when = Records(last.tree), last.ino, last.when
    else:
        when = await retrying(_pinned, workspace, request.when)
        await refuse_while_shared(PathAtTime(context, path, request.when))
        past, top = await retrying(workspace.locate_in_past, path, request.when)
    now = await device.fetcher.retrying(_logs_now, Records(edit.records.draft.base), path)
    logs = await retrying(_database_logs, past, top, now)
    shared = {Ino(each.directory) for each in device.ledger.roster.nested if not each.ended}
    if top in shared and await device.fetcher.retrying(edit.records.find, path) == top:
        raise OceanError(
            f"{quoted(path)} is shared, and its guests would get all that it had then; restore single files in it, or "
            "copy them from the folder's .snapshots."
        )
    for suffix, ino in {b"": top, **logs}.items():
        model = past if source is workspace or ino is None else await borrowed(past, ino, source, workspace)
        await _put_back(workspace, edit, path + suffix, model, ino, gauge, shared)
    await edit.do(_note_revived, edit.records, device.ledger.roster)
    subject = await edit.do(lambda: edit.records.lineage_of(edit.records.find(path) or ROOT))
    return ActionPlan(ActionKind.RESTORE, subject, when, top=path, busy=request.busy)


def _note_revived(records: Records, roster: Roster) -> None:
    """A shared directory comes back with no hidden copy, which must not reach its guests as the deletion of all."""
    before = Records(records.draft.base)
    for folder in (each for each in roster.nested if not each.ended):
        if Ino(folder.directory) in records and Ino(folder.directory) not in before:
            note_emptying(records, folder.volume)


async def _put_back(
    workspace: Workspace,
    edit: CommandEdit,
    path: bytes,
    past: Records,
    top: Ino | None,
    gauge: ProgressGauge,
    shared: set[Ino],
) -> None:
    fetcher, present = workspace.fetcher, Records(edit.records.draft.base)
    restorer = _Restorer(edit.records, past, workspace, shared)
    await edit.do(restorer.make_parents, path)
    if (occupant := await fetcher.retrying(present.find, path)) is not None:
        stage = gauge.begin("Reading what is there", "files")
        async for page in SubtreeWalk(present, occupant, fetcher):
            await edit.do(restorer.detach, page)
            stage.add(len(page))
    if top is not None:
        stage = gauge.begin("Reading what was there", "files")
        async for page in SubtreeWalk(past, top, fetcher):
            await edit.do(restorer.attach, page)
            stage.add(len(page))
    detached = list(restorer.detached)
    for start in range(0, len(detached), PAGE_ENTRIES):
        await edit.do(restorer.erase_unnamed, detached[start : start + PAGE_ENTRIES])
        await trio.lowlevel.checkpoint()


async def _last_state_of(device: Device, path: bytes) -> LastState:
    workspace, retrying = device.require_workspace(), device.fetcher.retrying
    if (last := await last_state(device, path)) is not None:
        return last
    await retrying(workspace.refuse_ignored, path)
    if await retrying(workspace.working.layers.shared.find, path) is not None:
        raise OceanError(f"{quoted(path)} is not deleted; give --at, with a state that `oceanfs-ctl log` lists for it.")
    raise OceanError(f"No kept version has {quoted(path)}; see `oceanfs-ctl log` for what there was.")


def _logs_now(present: Records, path: bytes) -> list[bytes]:
    return [suffix for suffix in SUFFIXES if (ino := present.find(path + suffix)) and present[ino].is_file]


def _database_logs(past: Records, top: Ino, now: list[bytes]) -> dict[bytes, Ino | None]:
    """A SQLite database goes back together with its log and journal. None stands for one that it did not have then."""
    if not past[top].is_file:
        return {}
    then = companions(past, past.first_link(top))
    if not (then or now) or not has_sqlite_header(past.node_store, past[top].content):
        return {}
    return {suffix: then.get(suffix) for suffix in (*then, *now)}


def _pinned(workspace: Workspace, when: str) -> str:
    """Turns a time such as @2h-ago into a WHEN that will name the same state tomorrow."""
    if not when.startswith("@"):
        return when
    state = workspace.state_at(when)
    return f"@{local_time(state.time_ns)}" if state.version is None else str(state.version)


class _Restorer:
    """Takes every name below the path away, then gives the old ones back. What ends up equal is no change.

    It leaves alone what is in the `shared` directories, whose past is not their guests' to see.
    """

    def __init__(self, records: Records, past: Records, workspace: Workspace, shared: set[Ino]) -> None:
        self._shared, self._left, self._skipped = shared, set[Ino | None](), set[Ino | None]()
        """The directories whose entries are not detached, and those of the past whose entries are not attached."""
        self._records, self._past, self._numbers = records, past, workspace.working.numbers
        self._now_ns = time.time_ns()
        self._top: Link | None = None
        self._restored: dict[Ino, Ino] = {}
        self.detached: set[Ino] = set()

    def make_parents(self, path: bytes) -> None:
        """Brings back any missing directories above the path."""
        if not path:
            return
        records, parent = self._records, ROOT
        *above, name = path.split(b"/")
        for depth, step in enumerate(above, 1):
            child = records.entry(parent, step)
            if child is None:
                model = self._past.find(b"/".join(above[:depth])) or ROOT
                child = self._numbers.take() if model in records else model
                records.copy_inode(child, self._past, model)
                records.link(child, Link(parent, step), self._now_ns)
            if not records[child].is_directory:
                blocker = quoted(b"/".join(above[:depth]))
                raise OceanError(f"{blocker} is no longer a directory; move it away and restore again.")
            parent = child
        self._top = Link(parent, name)

    def detach(self, page: list[VisitedInode]) -> None:
        for visit in page:
            if visit.ino in self._shared or visit.parent in self._left:
                self._left.add(visit.ino)
            if visit.parent in self._left:
                continue
            self.detached.add(visit.ino)
            if (link := self._top if visit.parent is None else Link(visit.parent, visit.name)) is not None:
                self._records.unlink(visit.ino, link)

    def attach(self, page: list[VisitedInode]) -> None:
        restored: dict[Ino, Ino] = {}
        for visit in page:
            if visit.parent in self._skipped:
                self._skipped.add(visit.ino)
                continue
            ino = self._restored.get(visit.ino) or restored.get(visit.ino) or self._revert(visit)
            restored[visit.ino] = ino
            if ino in self._shared:
                self._skipped.add(visit.ino)
            if visit.parent is not None:
                self._records.link(ino, Link(self._restored[visit.parent], visit.name))
            elif self._top is not None:
                self._records.link(ino, self._top, None if ino in self.detached else self._now_ns)
        self._restored |= restored

    def erase_unnamed(self, inodes: list[Ino]) -> None:
        for ino in inodes:
            if ino != ROOT and not self._records[ino].links:
                if ino in self._shared:
                    remove_beneath(self._records, ino)
                self._records.erase(ino)

    def _revert(self, visit: VisitedInode) -> Ino:
        """Restores an inode under its old number, unless that number now lives on somewhere outside the path."""
        records, ino = self._records, visit.ino
        present = records.inode(ino)
        if present is not None and ino not in self.detached:
            ino, present = self._numbers.take(), None
        lineage = 0 if present is None else present.lineage
        for name in records.xattr_names(ino):
            records.set_xattr(ino, name, None)
        records.copy_inode(ino, self._past, visit.ino)
        reverted = records[ino].rewritten(records[ino].content)
        reverted = reverted._replace(links=present.links if present else 0, lineage=lineage)
        if ino in self._shared and present is not None:
            reverted = reverted._replace(children=present.children, subdirectories=present.subdirectories)
        reverted = reverted.with_editors(present.editors if present else b"")
        if present is None or reverted._replace(ctime_ns=present.ctime_ns) != present.rewritten(present.content):
            records.put_inode(ino, reverted._replace(ctime_ns=self._now_ns))
        else:
            records.put_inode(ino, present)
        return ino
