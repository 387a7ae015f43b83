"""`restore`: makes a path what it once was. Content is shared with the past, so no data moves."""

import time

from oceanfs.api.files import Restore
from oceanfs.api.mount_table import encode_path
from oceanfs.commands.handlers import Context, handles
from oceanfs.errors import OceanError
from oceanfs.transfer.subtree import SubtreeWalk, VisitedInode, quoted
from oceanfs.volume.inode import ROOT, Ino, Link
from oceanfs.volume.records import Records
from oceanfs.workspace.command_edit import CommandEdit
from oceanfs.workspace.workspace import Workspace


@handles(Restore)
async def restore(context: Context, request: Restore) -> bool:
    workspace, path, fetcher = context.device.require_workspace(), encode_path(request.path), context.device.fetcher
    with context.device.collector.paused():
        past, top = await fetcher.retrying(workspace.locate_in_past, path, request.when)
        edit = await fetcher.retrying(CommandEdit, workspace)
        present = Records(edit.records.draft.base)
        restorer = _Restorer(edit.records, past, workspace)
        await edit.do(restorer.make_parents, path)
        occupant = await fetcher.retrying(present.find, path)
        if occupant is not None:
            async for page in SubtreeWalk(present, occupant, fetcher):
                await edit.do(restorer.detach, page)
        async for page in SubtreeWalk(past, top, fetcher):
            await edit.do(restorer.attach, page)
        for ino in restorer.detached:
            await edit.do(restorer.erase_if_unnamed, ino)
        return await edit.publish()


class _Restorer:
    """Takes every name below the path away, then gives the old ones back. What ends up equal is no change."""

    def __init__(self, records: Records, past: Records, workspace: Workspace) -> None:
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
            self.detached.add(visit.ino)
            if (link := self._top if visit.parent is None else Link(visit.parent, visit.name)) is not None:
                self._records.unlink(visit.ino, link)

    def attach(self, page: list[VisitedInode]) -> None:
        restored: dict[Ino, Ino] = {}
        for visit in page:
            ino = self._restored.get(visit.ino) or restored.get(visit.ino) or self._revert(visit)
            restored[visit.ino] = ino
            if visit.parent is not None:
                self._records.link(ino, Link(self._restored[visit.parent], visit.name))
            elif self._top is not None:
                self._records.link(ino, self._top, None if ino in self.detached else self._now_ns)
        self._restored |= restored

    def erase_if_unnamed(self, ino: Ino) -> None:
        if ino != ROOT and not self._records[ino].links:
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
        reverted = reverted.with_editors(present.editors if present else b"")
        if present is None or reverted._replace(ctime_ns=present.ctime_ns) != present.rewritten(present.content):
            records.put_inode(ino, reverted._replace(ctime_ns=self._now_ns))
        else:
            records.put_inode(ino, present)
        return ino
