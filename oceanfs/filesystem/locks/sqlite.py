"""Makes SQLite's locks work between devices, where its shared memory does not reach.

Each device shows its connections one whole state of the database, so a reader need exclude nobody elsewhere, and
SQLite's own locks hold only on their device. One thing crosses: a *claim* to write, which is taken with the lock that
begins a write. It is refused if another device has written since the state that is shown here, and SQLite then says
that the database is locked. That state is brought up to date with the lock that begins a transaction, unless another
transaction is running on this device.

The bytes are those of SQLite's "File Locking And Concurrency" and "WAL-mode File Format".
"""

import math
import time
from collections.abc import Hashable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import trio

from oceanfs.filesystem.locks.locked_files import LockedFiles
from oceanfs.filesystem.locks.table import Holding, LockedFile
from oceanfs.filesystem.locks.wal_index import outdating_header
from oceanfs.filesystem.nodes import NodeTable
from oceanfs.locking.ranges import LockRange, Region
from oceanfs.merge.units.sqlite_logs import PAGE_SIZES
from oceanfs.merge.units.sqlite_pages import Files, comparing
from oceanfs.volume.companions import WAL, data_of, is_database
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Content, Ino
from oceanfs.volume.records import Records
from oceanfs.volume.units.sqlite import SHARED_MEMORY
from oceanfs.workspace.workspace import Workspace

_PENDING_BYTE = 1 << 30
_MAIN_LOCKS = LockRange(_PENDING_BYTE, _PENDING_BYTE + 511, True)
_MAIN_RANGES = {(_PENDING_BYTE + first, _PENDING_BYTE + last) for first, last in ((0, 0), (1, 1), (2, 511))}
"""PENDING, RESERVED and SHARED."""
_LOG_WRITER, _LOG_READERS = LockRange(120, 120, True), LockRange(123, 127, True)
_LOG_LOCKS = LockRange(_LOG_WRITER.first, _LOG_READERS.last, True)
"""These are bytes of the shared-memory file."""
WRITE_CLAIM, READ_CLAIM = (LockRange(_PENDING_BYTE + 1, _PENDING_BYTE + 1, mode) for mode in (True, False))
"""The claim is on SQLite's RESERVED byte, so another program's lock on the whole file excludes it."""
_WRITERS_UNLOCKS = {(_LOG_WRITER.first, _LOG_WRITER.last), (_PENDING_BYTE, WRITE_CLAIM.last)}
_WRITE_VERSION_OFFSET, _WITH_LOG = 18, b"\2"
RETRY_S = 0.5
"""A writer that was refused for being behind keeps the claim this long, so that its next try comes first."""


class _Versions(NamedTuple):
    shown: Files
    newest: Files
    copies: list[Files]
    """The database's conflict copies in the newest state."""


class _Writer(NamedTuple):
    file: LockedFile
    owner: Hashable


class SqliteLocks:
    """Recognises SQLite's locks, and keeps this device's claims to write."""

    def __init__(self, workspace: Workspace, nodes: NodeTable, files: LockedFiles) -> None:
        self._workspace, self._working, self._nodes, self._files = workspace, workspace.working, nodes, files
        self._claims: dict[_Writer, LockedFile] = {}
        """For each lock that is a write, the main file."""
        self._kept_until_s: WeakKeyDictionary[LockedFile, float] = WeakKeyDictionary()
        self._compared: tuple[Files, Files, bool] | None = None

    def is_main_lock(self, file: LockedFile, wanted: LockRange) -> bool:
        """An empty or encrypted database has no header. It is known by these locks beyond the end of whole pages."""
        if file.is_flock or file.is_local or (wanted.first, wanted.last) not in _MAIN_RANGES:
            return False
        if running := [each for each in file.holdings.values() if each.ranges.conflict(_MAIN_LOCKS)]:
            return not all(each.binds_others for each in running)  # A transaction ends by the rules that it began with.
        shared, ino = self._working.layers.shared, self._files.ino_of(file)
        if ino is None or (inode := shared.inode(ino)) is None:
            return False
        size_bytes = inode.content.size_bytes
        return (size_bytes <= _PENDING_BYTE and not size_bytes % min(PAGE_SIZES)) or is_database(shared, ino)

    def begins_write(self, file: LockedFile, owner: Hashable, wanted: LockRange) -> bool:
        """With a log, an exclusive lock on the main file is for the last checkpoint, which changes no page.

        But if it comes within a transaction, the connection has turned to `locking_mode=EXCLUSIVE`. It then writes
        with no lock on the shared memory.
        """
        if not wanted.is_exclusive or self.is_writing(file):
            return False
        memory = self._memory_of(file)
        return memory is None or (
            owner in memory.holdings and bool(memory.holdings[owner].ranges.conflict(_LOG_READERS))
        )

    def _memory_of(self, main: LockedFile) -> LockedFile | None:
        layers, ino = self._working.layers, self._files.ino_of(main)
        link = None if ino is None else layers.shared.first_link(ino)
        memory = None if link is None else layers.lookup(link.parent, link.name + SHARED_MEMORY)
        return None if memory is None else self._locked(memory)

    def written_through(self, file: LockedFile, owner: Hashable, wanted: LockRange) -> LockedFile | None:
        """Returns the main file, if this lock begins a write to its log. Recovery takes it too, without reading."""
        if wanted != _LOG_WRITER or file.is_flock or (holding := file.holdings.get(owner)) is None:
            return None
        return None if holding.ranges.conflict(_LOG_READERS) is None else self._main_beside(file)

    def read_through(self, file: LockedFile, wanted: LockRange) -> LockedFile | None:
        """Returns the main file, if this lock begins a transaction with its log while no other is running here."""
        is_mark = wanted.first == wanted.last and not wanted.is_exclusive and wanted.conflicts_with(_LOG_READERS)
        return self._main_beside(file) if is_mark and not file.is_flock and self.is_log_idle(file) else None

    def is_log_idle(self, memory: LockedFile) -> bool:
        return not any(holding.ranges.conflict(_LOG_LOCKS) for holding in memory.holdings.values())

    def left_idle(self, file: LockedFile) -> LockedFile | None:
        """Returns the main file, if no transaction is running by this file's locks."""
        if not file.is_local:
            return None if file.holdings else file
        return self._main_beside(file) if self.is_log_idle(file) else None

    def opens_log_alone(self, main: LockedFile, wanted: LockRange) -> bool:
        """Whether this is the lock with which a connection in `locking_mode=EXCLUSIVE` opens the log.

        It keeps its shared lock if this one is refused, so it never begins anew. But it forgets all that it has read.
        """
        found = None if wanted == WRITE_CLAIM or self._memory_of(main) else self._versions(main)
        return found is not None and self._has_log_format(found.shown) and self.may_replace_log(main)

    def may_replace_log(self, main: LockedFile) -> bool:
        """Whether the newest state differs, and is one that connections with a log can go on with."""
        found = self._versions(main)
        return found is not None and found.shown != found.newest and self._has_log_format(found.newest)

    def outdate_index(self, main: LockedFile, memory: LockedFile) -> None:
        log = data_of(self._working.layers.shared, self._nodes.ino(main.node)).get(WAL, Content())
        self._working.files.write(self._nodes.ino(memory.node), 0, outdating_header(log.size_bytes), time.time_ns())

    def is_writing(self, main: LockedFile) -> bool:
        return main in self._claims.values()

    def claim(self, main: LockedFile, file: LockedFile, owner: Hashable) -> None:
        self._claims[_Writer(file, owner)] = main
        self._kept_until_s.pop(main, None)

    def keep_for_retry(self, main: LockedFile) -> None:
        """Keeps the claim once for each state that is shown, or a device that cannot catch up would stop the rest."""
        self._kept_until_s.setdefault(main, trio.current_time() + RETRY_S)

    def note_caught_up(self, main: LockedFile) -> None:
        if self._kept_until_s.get(main, math.inf) <= trio.current_time():
            del self._kept_until_s[main]

    def note_unlock(self, file: LockedFile, holding: Holding, released: LockRange) -> None:
        """Logs a commit that is about to return, in an ignored database too.

        SQLite does not sync the deletion of its journal, which is the commit, since on a disk only a loss of power
        could undo that. Here a crash of the daemon could.
        """
        is_writer = (released.first, released.last) in _WRITERS_UNLOCKS
        if is_writer and holding.ranges.conflict(LockRange(released.last, released.last, False)):
            self._working.log_changes()

    def end_write(self, file: LockedFile, owner: Hashable) -> LockedFile | None:
        """Is told that an owner has fewer locks. If that ends its write, it returns the main file, now whole."""
        if (main := self._claims.get(writer := _Writer(file, owner))) is None:
            return None
        holding, writing = file.holdings.get(owner), _MAIN_LOCKS if file is main else _LOG_WRITER
        if holding is not None and holding.ranges.conflict(LockRange(writing.first, writing.last, False)):
            return None
        del self._claims[writer]
        if file is main:
            self._working.files.in_progress.finish(self._nodes.ino(main.node))
        return main

    def held(self, region: Region) -> Region | None:
        now_s = trio.current_time()
        for main in self._files.table.files(region.keys):
            is_claimed = self.is_writing(main) or now_s < self._kept_until_s.get(main, -math.inf)
            if is_claimed and region.range.conflicts_with(WRITE_CLAIM):
                return Region(main.keys, WRITE_CLAIM)
        return None

    async def is_apart(self, main: LockedFile) -> bool:
        """Whether the database was deleted, moved or made a conflict copy. It is then its own until it is closed."""
        if not self._working.is_held_back(self._nodes.ino(main.node)):
            return False
        if (found := await self._workspace.fetcher.retrying(self._versions, main)) is None:
            return True
        return found.shown != found.newest and any([await self._are_same(found.shown, each) for each in found.copies])

    async def is_behind(self, main: LockedFile) -> bool:
        """Whether another device has written. It goes by pages, since a reader's checkpoint changes the files too."""
        if not self._working.is_held_back(self._nodes.ino(main.node)) or await self.is_apart(main):
            return False
        found = await self._workspace.fetcher.retrying(self._versions, main)
        return found is not None and not await self._are_same(found.shown, found.newest)

    def _has_log_format(self, files: Files) -> bool:
        return (
            read_content(self._workspace.node_store, files.get(b"", Content()), _WRITE_VERSION_OFFSET, 1) == _WITH_LOG
        )

    def _versions(self, main: LockedFile) -> _Versions | None:
        ino, (shown, newest) = self._working.named(self._nodes.ino(main.node)), map(Records, self._working.last_switch)
        link, heir = shown.first_link(ino), newest.resolve(ino)
        if link is None or heir not in newest or newest.first_link(heir) != (newest.resolve(link.parent), link.name):
            return None
        copies = newest.copies_of(newest.lineage_of(heir))
        return _Versions(data_of(shown, ino), data_of(newest, heir), [data_of(newest, copy) for copy in copies])

    async def _are_same(self, one: Files, other: Files) -> bool:
        def compare() -> bool:
            steps = comparing(self._workspace.node_store, one, other)
            try:
                while True:
                    next(steps)
            except StopIteration as end:
                return bool(end.value)

        if self._compared is None or self._compared[:2] != (one, other):
            self._compared = one, other, await self._workspace.fetcher.retrying(compare)
        return self._compared[2]

    def _main_beside(self, memory: LockedFile) -> LockedFile | None:
        layers, ino = self._working.layers, self._files.ino_of(memory)
        link = None if ino is None else layers.tree_of(ino).first_link(ino)
        if link is None or not link.name.endswith(SHARED_MEMORY):
            return None
        main = layers.shared.entry(link.parent, link.name.removesuffix(SHARED_MEMORY))
        return None if main is None else self._locked(main)

    def _locked(self, ino: Ino) -> LockedFile | None:
        files = (self._files.get(node, is_flock=False) for node in self._nodes.nodes_of(ino))
        return next((file for file in files if file is not None and file.holdings), None)
