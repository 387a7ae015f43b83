"""Learns from the requests of programs which are in a command, in a write, or about to save over a newer version."""

import math
import stat
import time
from collections.abc import Awaitable, Callable, Container, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import TypeVar

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.database_servers import DatabaseServers
from oceanfs.filesystem.git_commands import GitCommands
from oceanfs.filesystem.own_writes import OwnWrites
from oceanfs.filesystem.processes import Process, ProcessTable
from oceanfs.filesystem.recursive_removal import RecursiveRemovals
from oceanfs.filesystem.stale_saves import Reread, StaleSaves, UnseenVersion
from oceanfs.runtime.tasks import Task
from oceanfs.transfer.read_ahead import ReadAhead
from oceanfs.volume.checkouts import CheckoutPath
from oceanfs.volume.files import OVERWRITE, READ, HandleCounts
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.saves import is_backup_name
from oceanfs.volume.units.kinds import unit_opened_at
from oceanfs.volume.units.repository import LOCK
from oceanfs.workspace.workspace import Workspace

T = TypeVar("T")

MAX_CATCH_UP_S = 0.5
"""A program that begins to use a unit waits this long for what has already arrived. Then it gets the older state."""
MAX_ANNOUNCEMENT_S = 10.0
_UNFOLLOWED = nullcontext()


@dataclass(eq=False, slots=True)
class FileHandle:
    """What the mount knows of one open file."""

    node: int
    access: HandleCounts
    opener_uid: int
    read_ahead: ReadAhead = field(default_factory=ReadAhead)
    opener: Process | None = None
    link: Link | None = None
    """The name that the file had when it was opened."""
    unseen: UnseenVersion | None = None
    """The version that the opener is about to overwrite, unless it reads that first."""
    reread: Reread | None = None
    """The version that the opener is saving over, having read it only a moment before."""
    is_direct: bool = False
    """Whether the handle's reads bypass the kernel's page cache."""
    is_screened: bool = False
    """Whether the file has a role in git that the screen judges."""
    stalled_s: float = math.inf
    """The time since which the handle's reads have been waiting for blocks, or infinity."""


class ProgramTracker:
    """Finds the process behind each request, and tells the parts that watch git, database servers and saves."""

    def __init__(self, workspace: Workspace) -> None:
        self._view, self._publisher = workspace.view, workspace.publisher
        self._working, self._layers = workspace.working, workspace.working.layers
        self._processes = ProcessTable(self._forget)
        self.git = GitCommands(workspace.working, self._processes)
        self._servers = DatabaseServers(workspace.working)
        self.saves = StaleSaves(workspace.working, workspace.view)
        self._workspace = workspace
        self._removals: RecursiveRemovals | None = None
        self._screen, self._own = workspace.screen, OwnWrites(workspace.working, workspace.screen)

    def tasks(self) -> list[Task]:
        return [self.git.watch, self._servers.watch, *([self._removals.expire] if self._removals else [])]

    def watch_removals(self) -> None:
        """Is called for a nested folder, whose root a program may delete."""
        self._removals = RecursiveRemovals(self._workspace)

    def note_root_listed(self, thread: int) -> None:
        if self._removals is not None:
            self._removals.note_root_listed(self._processes.of(thread))

    def note_removal(self, link: Link, thread: int) -> None:
        if self._removals is not None:
            self._removals.about_to_remove(link, self._processes.of(thread))

    def undo_removals(self, thread: int) -> None:
        if self._removals is not None:
            self._removals.undo(self._processes.of(thread))

    def close(self) -> None:
        self._processes.close()

    def give(self, other: "ProgramTracker", twin_of: Callable[[Link], Link | None]) -> None:
        """Tells the tracker of another folder, which shows these names from now on, what programs have read of them."""
        self.saves.give(other.saves, twin_of, lambda process: other._processes.of(process.pid))

    def continued(self, handle: FileHandle, ino: Ino) -> FileHandle:
        """Returns this folder's handle for a file that was opened in another."""
        opener = None if handle.opener is None or handle.opener.is_forgotten else self._processes.of(handle.opener.pid)
        link = self._layers.tree_of(ino).first_link(ino)
        return FileHandle(
            handle.node, handle.access, handle.opener_uid, opener=opener, link=link, is_direct=handle.is_direct
        )

    def must_wait(self, ino: Ino, thread: int) -> bool:
        """Whether opening this file begins the use of a unit that has news to show, or to publish."""
        if not (self._view.is_behind or self._working.withheld or self._working.is_holding_back):
            return False
        with suppress(MissingBlock, OSError):
            if (link := self._layers.tree_of(ino).first_link(ino)) is None:
                return False
            if self.git.holds_repositories and self.git.would_begin(self._processes.of(thread), link):
                self._publisher.publish()  # commands that follow each other closely leave no other moment
                return True
            unit = unit_opened_at(self._layers.shared, link) if self._view.is_behind else None
            return unit is not None and unit.is_kept_while_open
        return False

    async def in_step(self, opening: Callable[[], Awaitable[T]]) -> T:
        """Opens a file once the view is current, and returns once the kernel has dropped any earlier state of it."""
        if not self._view.is_stalled:
            with trio.move_on_after(MAX_CATCH_UP_S):
                await self._view.until_shown()
        opened = await opening()
        with trio.move_on_after(MAX_ANNOUNCEMENT_S):
            await self._view.until_announced()
        return opened

    def note_open(self, handle: FileHandle, ino: Ino, thread: int, *, may_read: bool) -> None:
        if (link := self._note_use(handle, ino, thread)) is None:
            return
        if handle.access is OVERWRITE:
            handle.unseen = self.saves.unseen(handle.opener, link)
        if may_read and handle.opener is not None and handle.unseen is None:
            self.saves.note_read(handle.opener, link)
        if may_read:
            self._working.arrival_times.note_open(link, time.time_ns(), self._working.operations)

    def note_creation(self, handle: FileHandle, ino: Ino, thread: int) -> None:
        if (link := self._note_use(handle, ino, thread)) is not None:
            self.saves.keep(handle.opener, self.saves.vacated(handle.opener, link))
            self.saves.note_write(handle.opener, link)
            self.saves.note_creation(handle.opener, link)
            handle.reread = self.saves.reread(handle.opener, link)
            self._servers.note_creation(handle.opener, ino, link)
        if handle.access is OVERWRITE:
            if self._screen.is_on and ((link and link.name.endswith(LOCK)) or self._writes_its_own(handle.opener)):
                self._own.note_creation(handle, ino)
            self._working.files.about_to_overwrite(ino, handle, time.time_ns(), is_new=True)

    def note_read(self, handle: FileHandle, ino: Ino) -> None:
        """Records that a handle read its file from the start. One kept on the old content has seen nothing new."""
        if handle.opener and handle.link and not handle.opener.is_forgotten and not self._layers.is_orphan(ino):
            if handle.access is READ or handle.unseen is not None:
                self.saves.note_read(handle.opener, handle.link)
            handle.unseen = None

    def note_locked(self, thread: int, handle: FileHandle, written: Container[Ino]) -> None:
        """`flock 9` in a script locks for the shell that opened the descriptor, so the opener counts too."""
        for process in {self._processes.of(thread), handle.opener}:
            self.saves.note_turn(process, written)

    def about_to_write(self, handle: FileHandle, ino: Ino) -> None:
        if handle.unseen is not None:
            if not self.saves.has_seen(handle.opener, handle.unseen.link):
                self.saves.keep(handle.opener, handle.unseen)
            handle.unseen = None
        if handle.access is OVERWRITE:
            if handle.link is not None and handle.reread is None:
                handle.reread = self.saves.reread(handle.opener, handle.link)
            self._working.files.about_to_overwrite(ino, handle, time.time_ns())

    def changing(self, ino: Ino, handle: FileHandle | None = None) -> AbstractContextManager[None]:
        """Surrounds a change of a file's content or mode, so that the screen trusts what was written here."""
        is_own = self._screen.is_on if handle is None else handle.is_screened and self._writes_its_own(handle.opener)
        return self._own.changing(ino) if is_own else _UNFOLLOWED

    def _writes_its_own(self, process: Process | None) -> bool:
        """What git checks out comes from objects, which any writer may have made."""
        return not self.git.is_checking_out(process)

    def note_close(self, handle: FileHandle) -> None:
        self._own.note_close(handle)
        self.saves.note_saved(handle.opener, handle.reread)

    @contextmanager
    def creating(self, link: Link, thread: int) -> Iterator[None]:
        place = self._checked_out_at(link, process := self._processes.of(thread))
        yield
        made = self._layers.lookup(*link) if self._screen.is_on and self._writes_its_own(process) else None
        if made is not None and stat.S_ISLNK(self._layers.inode(made).mode):
            self._own.note_symlink(made)
        if place is not None and (ino := self._layers.local.entry(*link)) is not None:
            self._working.names.checkouts.note_made(ino, place)

    @contextmanager
    def removing(self, link: Link, thread: int) -> Iterator[None]:
        process = self._processes.of(thread)
        unseen = self.saves.unseen(process, link)
        self.note_removal(link, thread)
        if (ino := self._layers.lookup(*link)) is not None:
            self.git.note_removal(process, ino, link)
            self._working.note_journal_end(ino)
            if (place := self._checked_out_at(link, process)) is not None:
                self._working.names.checkouts.note_removal(ino, place)
        yield
        self.saves.note_departure(process, unseen)

    @contextmanager
    def renaming(self, old: Link, new: Link, thread: int) -> Iterator[None]:
        process = self._processes.of(thread)
        set_aside = self.saves.unseen(process, old) if is_backup_name(old.name, new.name) else None
        replaced = self.saves.unseen(process, new) or self.saves.vacated(process, new)
        with self._own.renaming(old, new):
            yield
        self.saves.note_departure(process, set_aside)
        self.saves.keep(process, replaced)
        self.saves.note_saved(process, self.saves.reread(process, new))
        self.saves.note_write(process, new)
        with suppress(MissingBlock):
            if (ino := self._layers.shared.entry(*new)) is not None:
                self._working.files.recent_writes.note(ino)

    def _checked_out_at(self, link: Link, process: Process | None) -> CheckoutPath | None:
        names = self._working.names
        if not self.git.is_checking_out(process) or names.is_scratch(self._layers, link):
            return None
        has_patterns = names.scopes.top(names.ignores).patterns
        return names.checkouts.place_of(link) if has_patterns else None

    def _note_use(self, handle: FileHandle, ino: Ino, thread: int) -> Link | None:
        handle.opener, handle.link = self._processes.of(thread), self._layers.tree_of(ino).first_link(ino)
        if self._screen.is_on:
            handle.is_screened = bool(self._screen.present.roles(ino, self._layers.inode(ino)))
        if handle.link is not None:
            self.git.note_open(handle.opener, ino, handle.link, is_writing=handle.access is not READ)
        return handle.link

    def _forget(self, process: Process) -> None:
        self.git.forget(process)
        self.saves.forget(process)
        if self._removals is not None:
            self._removals.forget(process)
