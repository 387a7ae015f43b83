"""Serves one folder within a mount: the top folder, or a nested one in the place of its directory."""

import errno
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.locks.open_files import OpenFiles
from oceanfs.filesystem.nodes import MountNodes, NodeTable
from oceanfs.filesystem.shown_folder import ShownFolder
from oceanfs.mount.extended_operations import ExtendedOperations
from oceanfs.mount.invalidation import Invalidator, KernelNotifications
from oceanfs.mount.locks import LockOperations
from oceanfs.mount.node_transfer import TransferSide, transfer_nodes
from oceanfs.mount.raw_requests import RawRequests
from oceanfs.mount.replay.process import FolderHelper, HelperProcess
from oceanfs.mount.replay.replayer import Replayer
from oceanfs.mount.replay.router import ReplayRouter
from oceanfs.mount.router import FolderRouter
from oceanfs.mount.strict import StrictOperations
from oceanfs.volume.beneath import Beneath
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import ROOT, FsError, Ino, Owner
from oceanfs.workspace.view_steps import ArrivedFile, LocalStep, ViewStep


@dataclass(frozen=True, slots=True)
class MountOptions:
    """Where and how a volume is mounted."""

    mountpoint: Path
    source: str
    """The name that the mount table shows."""
    allow_other: bool
    read_only: bool
    strict: bool = False


class MountParts:
    """What all the sections of one mount share."""

    def __init__(self, options: MountOptions, owner: Owner) -> None:
        self.options, self.owner = options, owner
        self.nodes, self.raw, self.notifications = MountNodes(), RawRequests(), KernelNotifications()
        self.router, self.helper = FolderRouter(owner), HelperProcess(options.mountpoint)


class MountSection:
    """One folder's handlers, caches and replay. It is a `FrontEnd` to the workspace, and a `FolderSection`."""

    def __init__(self, folder: ShownFolder, parts: MountParts) -> None:
        self._folder, self._parts, options = folder, parts, parts.options
        workspace = self._workspace = folder.workspace
        invalidator = self._invalidator = Invalidator(parts.nodes, parts.notifications)
        self.operations = (
            StrictOperations(workspace, folder.strict_calls, parts.owner, invalidator, parts.raw)
            if options.strict
            else ExtendedOperations(workspace, parts.owner, invalidator, parts.raw)
        )
        self._replayer = Replayer(
            workspace,
            invalidator,
            parts.owner,
            FolderHelper(parts.helper, folder.names_from_top),
            allow_other=options.allow_other,
            is_read_only=options.read_only,
            is_strict=options.strict,
        )
        parts.router.add(invalidator.nodes, ReplayRouter(self.operations, self._replayer, invalidator))
        self._nested: dict[Ino, MountSection] = {}
        self._nursery: trio.Nursery | None = None
        self._scope = trio.CancelScope()

    def open(self) -> None:
        """Begins to serve programs, for the folders inside this one too."""
        folder, invalidator, operations, parts = self._folder, self._invalidator, self.operations, self._parts
        self._workspace.attach(self, invalidator.nodes, shares_locks=parts.options.strict)
        opened = OpenFiles(
            invalidator.nodes,
            operations.handles,
            parts.notifications.write_back,
            parts.raw.are_queued,
            operations.programs.note_locked,
            extend=parts.notifications.extend,
        )
        self._file_locks = folder.locks.attach(opened)
        confirm = folder.strict_calls.refresh if parts.options.strict else None
        self._locking = LockOperations(parts.raw, invalidator.nodes, self._file_locks, confirm)
        folder.section = self
        for directory, nested in folder.nested.items():
            self.show(directory, nested, is_switch=False)

    async def run(self) -> None:
        with self._scope:
            async with trio.open_nursery() as self._nursery:
                for task in (self._replayer.run, *self.operations.programs.tasks()):
                    self._nursery.start_soon(task)
                for section in self._nested.values():
                    self._nursery.start_soon(section.run)

    def close(self) -> None:
        """Ends every handle and lock. Programs that still use the folder get errors from then on."""
        for section in self._nested.values():
            section.close()
        self._scope.cancel()
        self._locking.close()
        self._parts.raw.drop(self._invalidator.nodes)
        self._parts.router.remove(self._invalidator.nodes)
        self.operations.programs.close()
        self._workspace.detach(self)
        self._folder.locks.detach(self._file_locks)
        self._folder.section = None

    def write_back_all(self) -> None:
        """Queues the write-back of every mapped page, here and in the folders inside this one."""
        for node in self.operations.nodes_open_for_writing():
            self._invalidator.content_of(node)
        for section in self._nested.values():
            section.write_back_all()

    def show(self, directory: Ino, folder: ShownFolder | None, *, is_switch: bool) -> None:
        parts, was_shown = self._parts, self._close_nested(directory)
        parts.router.begin_routing()
        if folder is None:
            self._invalidator.nodes.graft(directory, NodeTable(lambda _: None, lambda *_: None, parts.nodes))
            self.operations.before_removing[directory] = _refuse_removal
        else:
            section = self._nested[directory] = MountSection(folder, parts)
            section.operations.programs.watch_removals()
            section.open()
            self.operations.nested[directory] = section.operations
            self._invalidator.nodes.graft(directory, section._invalidator.nodes)
            self.operations.before_removing[directory] = section._before_removal
            if self._nursery is not None:
                self._nursery.start_soon(section.run)
            if is_switch and not was_shown:
                transfer_nodes(self._side(directory), section._side(ROOT))
                return
        self._look_up_again(directory)

    def take_back(self, directory: Ino) -> None:
        self._invalidator.nodes.graft(directory, None)
        if (section := self._nested.get(directory)) is not None and directory in self._workspace.working.layers.shared:
            transfer_nodes(section._side(ROOT), self._side(directory))
        else:
            self._look_up_again(directory)
        self._close_nested(directory)

    def is_locked(self, ino: Ino) -> bool:
        locked, nodes = self._file_locks.files, self._invalidator.nodes.nodes_of(ino)
        return any(locked.get(node, is_flock=is_flock) for node in nodes for is_flock in (False, True))

    def paused(self) -> AbstractContextManager[None]:
        return self._parts.router.paused(self._parts.raw)

    def note_arrivals(self, step: ViewStep, arrivals: list[ArrivedFile]) -> None:
        self.operations.programs.saves.note_arrivals(step, arrivals)

    async def invalidate(self, changes: list[InodeChange]) -> None:
        await self._invalidator.show(changes)

    async def announce(self, step: ViewStep, changes: list[InodeChange]) -> None:
        if self._folder.nested and not isinstance(step, LocalStep):
            seen = await self._workspace.fetcher.retrying(self._as_programs_see, step, changes)
            hidden = [change.with_links([], []) for change, shown in zip(changes, seen, strict=True) if shown is None]
            await self._invalidator.show(hidden)
            changes = list(filter(None, seen))
        await self._replayer.announce(step, changes)

    async def finish_step(self) -> None:
        await self._replayer.finish_step()

    async def until_watchers_told(self) -> None:
        await self._replayer.until_replayed()

    def _as_programs_see(self, step: ViewStep, changes: list[InodeChange]) -> list[InodeChange | None]:
        """Of a directory that a nested folder covers, programs see only the name."""
        covered = self._folder.nested
        beneath = Beneath(step.old, step.new, covered)
        return [
            None if each.ino in covered and not (each.linked or each.unlinked) else beneath.outside(each)
            for each in changes
        ]

    def _before_removal(self, thread: int) -> Callable[[], None]:
        """Refuses to have this folder's directory removed unless it looks empty. Returns what to do afterwards."""
        try:
            is_empty = next(self._workspace.working.layers.entries(ROOT), None) is None
        except MissingBlock:
            is_empty = False
        if not is_empty:
            raise FsError(errno.ENOTEMPTY)
        return lambda: self.operations.programs.undo_removals(thread)

    def _close_nested(self, directory: Ino) -> bool:
        """Returns whether the directory was covered."""
        if (section := self._nested.pop(directory, None)) is not None:
            section.close()
            del self.operations.nested[directory]
        return self.operations.before_removing.pop(directory, None) is not None

    def _look_up_again(self, directory: Ino) -> None:
        if self._invalidator.nodes.holds(directory):
            for link in self._workspace.working.layers.shared.links(directory):
                self._invalidator.entry(link)

    def _side(self, top: Ino) -> TransferSide:
        return TransferSide(self._workspace.working, self.operations, self._invalidator, top)


def _refuse_removal(thread: int) -> Callable[[], None]:
    raise FsError(errno.EBUSY)
