"""Takes, tests and releases locks for the programs of one front end."""

import errno
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakSet

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.locks.catch_up import CatchUp
from oceanfs.filesystem.locks.handover import Handover
from oceanfs.filesystem.locks.locked_files import LockedFiles
from oceanfs.filesystem.locks.open_files import OpenFiles, group_of, group_of_opener
from oceanfs.filesystem.locks.sqlite import READ_CLAIM, WRITE_CLAIM, SqliteLocks
from oceanfs.filesystem.locks.table import Holding, LockedFile, LockTable
from oceanfs.history.vector import Vector
from oceanfs.locking.messages import Intent
from oceanfs.locking.node import LockRequest
from oceanfs.locking.ranges import LAST_BYTE, LockRange, Region
from oceanfs.overlay.lock_driver import LockDriver
from oceanfs.volume.inode import FsError
from oceanfs.volume.layers import is_local
from oceanfs.workspace.workspace import Workspace

WHOLE_FILE = LockRange(0, LAST_BYTE, True)
MAX_READER_WAIT_S = 5.0
"""A SQLite reader waits this long for another device's writes. Then it reads the whole state that is here."""


@dataclass(frozen=True, slots=True)
class LockCall:
    """What a program asks for. The `owner` is a process or an open file, and its own locks are never in its way."""

    node: int
    handle: int
    owner: Hashable
    pid: int
    range: LockRange
    is_flock: bool = False
    waits: bool = False


class Obstacle(NamedTuple):
    """A lock that is in the way. The `pid` of one on another device is 0."""

    range: LockRange
    pid: int


class FileLocks:
    """Grants a lock when no program here is in the way, the other devices have promised it, and their writes show."""

    def __init__(
        self,
        workspace: Workspace,
        driver: LockDriver,
        handover: Handover,
        catch_up: CatchUp,
        opened: OpenFiles,
        table: LockTable,
    ) -> None:
        self._workspace, self._driver, self._handover, self._catch_up = workspace, driver, handover, catch_up
        self._node, self._retrying, self.opened = driver.node, workspace.fetcher.retrying, opened
        self.files = LockedFiles(workspace, opened.nodes, table)
        self._table, self._sqlite = self.files.table, SqliteLocks(workspace, opened.nodes, self.files)
        self._recent_writes = workspace.working.files.recent_writes
        self._replacing: set[LockedFile] = set()
        """The main or shared-memory files whose database is being brought up to date. Nobody may lock them yet."""
        self._replaced: WeakSet[LockedFile] = WeakSet()
        """Those for which that has just been done, and whose connection is about to begin its transaction again."""

    async def file_of(self, call: LockCall) -> LockedFile:
        opened_as = self.opened.handles[call.handle].link
        return await self._retrying(self.files.use, call.node, call.handle, opened_as, is_flock=call.is_flock)

    async def lock(self, call: LockCall) -> None:
        """Raises EAGAIN if a lock is in the way and the call does not wait."""
        file, wanted = await self.file_of(call), call.range
        self._table.require_room()
        holding, is_sqlite = (
            file.holdings.get(call.owner),
            await self._retrying(self._sqlite.is_main_lock, file, wanted),
        )
        if holding and holding.ranges.covers(wanted) and (holding.binds_others or is_sqlite or file.is_local):
            self._table.put(holding, wanted)
            return self._note_release(file, call.owner, holding)
        if call.is_flock:  # As on Linux, it lets go before it waits, so two that convert their locks cannot deadlock.
            self.unlock(replace(call, range=WHOLE_FILE))
        with self._table.waiting(call.owner, file, wanted) if call.waits and not call.is_flock else nullcontext():
            if is_sqlite:
                return await self._lock_database(call, file)
            if main := await self._retrying(self._sqlite.read_through, file, wanted):
                await self._begin_read_of_log(main, file)
            while file in self._replacing:
                await self._driver.changed.wait()
            if main := await self._retrying(self._sqlite.written_through, file, call.owner, wanted):
                return await self._begin_write(call, file, main)
            return await (self._lock_here(call, file) if file.is_local else self._lock_everywhere(call, file))

    async def test(self, call: LockCall) -> Obstacle | None:
        """Returns a lock that would keep this one from being granted, as F_GETLK does."""
        file = await self.file_of(call)
        region = Region(file.keys, call.range)
        if (held := next(self._table.conflicts(region, call.owner), None)) is not None:
            return Obstacle(held.range, held.file.holdings[held.owner].pid)
        if file.is_local or await self._retrying(self._sqlite.is_main_lock, file, call.range):
            return None
        with self._requesting(LockRequest(region, Intent.TRY, lambda: None)) as request:
            await self._driver.changed.until(lambda: request.is_ready or request.conflicts)
            return Obstacle(request.conflicts[0].region.range, 0) if request.conflicts else None

    def unlock(self, call: LockCall) -> None:
        if (file := self.files.get(call.node, is_flock=call.is_flock)) is not None:
            self._remove(file, call.owner, call.range)

    def note_close(self, node: int, owner: Hashable) -> None:
        """A process loses its `fcntl` locks on a file when it closes any descriptor of it."""
        if (file := self.files.get(node, is_flock=False)) is not None:
            self._remove(file, owner, WHOLE_FILE)

    def note_release(self, node: int, handle: int) -> None:
        """Ends the locks that belong to an open file, once its last descriptor is closed."""
        for is_flock in (True, False):
            if (file := self.files.get(node, is_flock=is_flock)) is not None and handle in file.handles:
                for owner in [owner for owner, holding in file.holdings.items() if holding.handle == handle]:
                    self._remove(file, owner, WHOLE_FILE)
                self.files.note_release(file, handle)

    def held(self, region: Region) -> Region | None:
        """Finds a lock that is in the way of another device's."""
        self.files.update(region.keys)
        binding = (held for held in self._table.conflicts(region) if held.file.holdings[held.owner].binds_others)
        return next((held.region for held in binding), None) or self._sqlite.held(region)

    def is_busy(self, node: int, but: tuple[bytes, ...]) -> bool:
        """Whether a file is locked exclusively, and so perhaps half written, other than under these keys."""
        files = filter(None, (self.files.get(node, is_flock=is_flock) for is_flock in (True, False)))
        others = (file for file in files if set(file.keys).isdisjoint(but))
        return any(each.is_exclusive for file in others for held in file.holdings.values() for each in held.ranges)

    async def _lock_here(self, call: LockCall, file: LockedFile) -> None:
        """Takes a lock that binds only this device's programs."""
        conflict = self._local_conflict(call, file)
        if self._node.is_idle and conflict() is None:
            return self._put(call, file)
        keys = tuple(b"here" + key for key in file.keys)  # Its turn is among this device's requests only.
        with self._requesting(LockRequest(Region(keys, call.range), _intent(call), conflict, is_local=True)) as request:
            await self._until_ready(request)
            return self._put(call, file)

    async def _lock_everywhere(self, call: LockCall, file: LockedFile) -> None:
        if is_local(ino := self.opened.nodes.ino(file.node)):  # Git's lock files are never locked, so this is not one.
            self._workspace.working.files.in_progress.end_commands(run_by=ino)
        groups = frozenset((group_of(call.pid), group_of_opener(self.opened.handles[call.handle])))
        request = LockRequest(Region(file.keys, call.range), _intent(call), self._local_conflict(call, file))
        if not await self._retrying(self._catch_up.behind, file, groups) and self._is_free(request, file):
            return self._put(call, file, groups)
        with self._requesting(request):
            while not await self._show_writes(request, file, groups):
                pass
            return self._put(call, file, groups)

    async def _lock_database(self, call: LockCall, file: LockedFile) -> None:
        if await self._retrying(self._sqlite.begins_write, file, call.owner, call.range):
            return await self._begin_write(call, file, file)
        if not file.holdings and await self._look_for_writes(file):
            may_follow = not await self._sqlite.is_apart(file) and not file.holdings
            await self._show_database(file, may_follow=may_follow)
        while not file.holdings and self._catch_up.is_underway:  # Another connection's may have begun meanwhile.
            await self._catch_up.show_in(file, {})
        while file in self._replacing:
            await self._driver.changed.wait()
        return await self._lock_here(call, file)

    async def _begin_read_of_log(self, main: LockedFile, memory: LockedFile) -> None:
        if memory in self._replaced:  # Looking again could go on for as long as another device writes.
            return self._replaced.remove(memory)
        if not await self._look_for_writes(main) or self._is_newest(main):
            return None
        may_follow = await self._retrying(self._sqlite.may_replace_log, main) and not await self._sqlite.is_apart(main)
        if may_follow and self._sqlite.is_log_idle(memory) and memory not in self._replacing:
            with self._being_replaced(memory):
                await self.opened.drop_pages(memory.node)
                await self._show_database(main, may_follow=True)
                await self._retrying(self._sqlite.outdate_index, main, memory)
                await self.opened.drop_pages(memory.node)
                self._replaced.add(memory)
        return None

    async def _look_for_writes(self, main: LockedFile) -> bool:
        """Gets what other devices have written to a database, and returns whether there may be something to show."""
        request = LockRequest(Region(main.keys, READ_CLAIM), Intent.READ, lambda: None)
        if self._is_free(request, main) and self._is_newest(main):
            return False
        with self._requesting(request), trio.move_on_after(MAX_READER_WAIT_S):
            await self._until_ready(request)
            self._node.note_shown(request.region, await self._until_arrived(request, main, frozenset()))
        return True

    async def _show_database(self, main: LockedFile, *, may_follow: bool) -> None:
        is_behind = may_follow and not self._is_newest(main)
        await self._catch_up.show_in(main, {main.node: self.opened.nodes.ino(main.node)} if is_behind else {})
        if is_behind:
            self._sqlite.note_caught_up(main)

    async def _begin_write(self, call: LockCall, file: LockedFile, main: LockedFile) -> None:
        request = LockRequest(Region(main.keys, WRITE_CLAIM), _intent(call), self._local_conflict(call, file))
        is_free = self._is_free(request, main) and self._is_newest(main)
        with nullcontext() if is_free else self._requesting(request):
            while not is_free:
                await self._until_ready(request)
                writes = await self._until_arrived(request, main, frozenset())
                if file is main and not self._is_newest(main):
                    await self._show_before_log_opens(call, main)
                if await self._sqlite.is_behind(main):
                    self._sqlite.keep_for_retry(main)
                    raise FsError(errno.EAGAIN)
                is_free = self._is_granted(request, main, writes)
            self._put(call, file)
            self._sqlite.claim(main, file, call.owner)
            self._handover.note_use(main.keys, [], [])
            self._node.members.has_granted = True

    async def _show_before_log_opens(self, call: LockCall, main: LockedFile) -> None:
        is_opening = await self._retrying(self._sqlite.opens_log_alone, main, call.range)
        if is_opening and not await self._sqlite.is_apart(main) and list(main.holdings) == [call.owner]:
            with self._being_replaced(main):
                await self._show_database(main, may_follow=True)

    @contextmanager
    def _being_replaced(self, file: LockedFile) -> Iterator[None]:
        self._replacing.add(file)
        try:
            with trio.CancelScope(shield=True):  # Half way, the index or the kernel would describe another log.
                yield
        finally:
            self._replacing.remove(file)
            self._driver.step()

    async def _show_writes(self, request: LockRequest, file: LockedFile, groups: frozenset[int]) -> bool:
        """Waits for the request's turn and for the last holder's writes, and returns whether it is still its turn."""
        await self._until_ready(request)
        writes = await self._until_arrived(request, file, groups)
        await self._catch_up.show_in(file, await self._retrying(self._catch_up.behind, file, groups))
        return self._is_granted(request, file, writes)

    async def _until_arrived(self, request: LockRequest, file: LockedFile, groups: frozenset[int]) -> Vector:
        await self._catch_up.until_arrived(lambda: self._node.unseen(request.region), self._driver.changed)
        writes = self._node.unseen(request.region)
        await self._catch_up.show_arrived(file.node, groups, writes)
        return writes

    def _is_granted(self, request: LockRequest, file: LockedFile, shown: Vector) -> bool:
        self._node.note_shown(request.region, shown)
        self.files.update(file.keys)
        if file.keys != request.region.keys:
            self._node.redirect(request, replace(request.region, keys=file.keys))
        self._driver.step()
        return request.is_ready and not self._node.unseen(request.region).counters

    async def _until_ready(self, request: LockRequest) -> None:
        def is_decided() -> bool:
            return request.is_ready or (request.intent is Intent.TRY and bool(request.conflicts))

        while not is_decided():
            await self._driver.changed.until(is_decided)
        if not request.is_ready:
            raise FsError(errno.EAGAIN)

    @contextmanager
    def _requesting(self, request: LockRequest) -> Iterator[LockRequest]:
        self._driver.begin(request)
        try:
            yield request
        finally:
            self._node.end(request)
            self._driver.step()

    def _is_free(self, request: LockRequest, file: LockedFile) -> bool:
        is_allowed = self._driver.is_free(request.region) and request.local_conflict() is None
        return is_allowed and self._catch_up.is_settled(file)

    def _is_newest(self, file: LockedFile) -> bool:
        return not self._workspace.working.is_held_back(self.opened.nodes.ino(file.node))

    def _local_conflict(self, call: LockCall, file: LockedFile) -> Callable[[], Region | None]:
        def find() -> Region | None:
            self.files.update(file.keys)
            return next(
                (held.region for held in self._table.conflicts(Region(file.keys, call.range), call.owner)), None
            )

        return find

    def _put(self, call: LockCall, file: LockedFile, groups: frozenset[int] | None = None) -> None:
        """With `groups`, the lock binds the other devices, and guards what those process groups write."""
        holding = file.holdings.setdefault(call.owner, Holding(call.pid, call.handle, since=self._recent_writes.count))
        holding.pid, holding.handle = call.pid, call.handle
        self._table.put(holding, call.range)
        if groups is not None:
            holding.binds_others, holding.groups, self._node.members.has_granted = True, groups, True
            self._handover.note_use(file.keys, [file.node], list(groups))
            if call.range.is_exclusive and call.range != WHOLE_FILE:
                self._workspace.working.files.note_range_lock(self.opened.nodes.ino(file.node))
            if (written := self._handover.written.under(file.keys)) and call.handle in self.opened.handles:
                self.opened.note_locked(call.pid, self.opened.handles[call.handle], written)

    def _remove(self, file: LockedFile, owner: Hashable, old: LockRange) -> None:
        if (holding := file.holdings.get(owner)) is not None:
            self._sqlite.note_unlock(file, holding, old)
            self._table.remove(file, owner, old)
            self._note_release(file, owner, holding)

    def _note_release(self, file: LockedFile, owner: Hashable, holding: Holding) -> None:
        if holding.binds_others:
            self.files.update(file.keys)
            self._handover.note_use(file.keys, [file.node], list(holding.groups))
            self._handover.written.add(file.keys, self._recent_writes.since(holding.since))
            holding.since = self._recent_writes.count
        if (main := self._sqlite.end_write(file, owner)) is not None:
            self._handover.note_use(main.keys, [], [])
        if self._workspace.view.held_databases.told_once:
            with suppress(MissingBlock):
                if (idle := self._sqlite.left_idle(file)) is not None and (ino := self.files.ino_of(idle)) is not None:
                    self._workspace.view.tell_again(ino)
        if not self._node.is_idle:
            self._driver.step()


def _intent(call: LockCall) -> Intent:
    return Intent.WAIT if call.waits else Intent.TRY
