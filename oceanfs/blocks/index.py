"""The LMDB index, written behind the pack log. Everything in it can be rebuilt from the packs.

Its head row holds the format, the position in the log that the index reflects, and a digest of the other rows.

LMDB runs without its lock file, which it would write through a map: that is a SIGBUS on a disk that is full or has
turned read-only. Only one process has the index open, and its readers share one snapshot, which a save renews. LMDB
overwrites no page of the last commit, so the snapshot stays whole while a thread makes the next.
"""

import errno
import heapq
import math
import mmap
import os
import shutil
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice, takewhile
from pathlib import Path
from typing import TypeVar

import lmdb
from sortedcontainers import SortedDict

from oceanfs.blocks.allocation import allocated_bytes
from oceanfs.blocks.packs import Position
from oceanfs.blocks.rows import HEAD, Audit, IndexDamaged, RowEditor, find, rows_from, value_in
from oceanfs.encoding.records import check_format
from oceanfs.errors import OceanError
from oceanfs.syscalls import sync_directory

T = TypeVar("T")

INDEX_FORMAT = 1
MAP_STEP_BYTES = 128 << 20
"""The map is this much larger than the file, and grows by as much, since a process may have few addresses."""
PAGE_ROWS = 256
REMEMBERED_ROWS, REMEMBERED_VALUE_BYTES = 4096, 64
SMALL_INDEX_ROWS = 20_000
"""An index this small is read whole at each start. A larger one is checked as it is used, and by the scrub."""
END = b"\xff"
"""This sorts after every key."""

_HEAD = struct.Struct(">BQI")


class NoAddressSpace(OceanError, OSError):
    """The index does not fit in this process's addresses. It is also an OSError with ENOMEM."""

    def __init__(self, map_bytes: int) -> None:
        OSError.__init__(
            self,
            f"This device needs {map_bytes >> 20:,} MiB more address space, which the process does not have; raise "
            "`ulimit -v`, or use a 64-bit system.",
        )
        self.errno = errno.ENOMEM


class LmdbIndex:
    """A sorted map in LMDB. Changes gather in memory, and each checkpoint freezes them and saves them."""

    def __init__(self, directory: Path, rebuild: Callable[[], None]) -> None:
        """`rebuild` is called when a read meets damage. It must `clear` the index and fill it again."""
        self._directory, self._rebuild = directory, rebuild
        self._saving = threading.Lock()
        self._viewing = threading.RLock()
        """Whoever uses the snapshot, or replaces it or the map, holds this."""
        self._env: lmdb.Environment | None = None
        self._snapshot: lmdb.Transaction | None = None
        self._open: SortedDict[bytes, bytes | None] = SortedDict()
        self._frozen: SortedDict[bytes, bytes | None] = SortedDict()
        """These two hold the changes that LMDB lacks, and `_open` has the newer. A value of None is a deletion."""
        self._remembered: dict[bytes, bytes] = {}
        """Short rows that were lately read from LMDB, and have not been set since."""
        self._frozen_at, self._frozen_is_saved = Position(0), False
        self._head = self._next_head = b""
        """The head row as last saved and as being saved, at first empty. Any other shows an outdated LMDB tree."""
        self._audits: list[Audit] = []
        self.is_trusted = True
        """While this is false, every read asks for a rebuild."""

    @property
    def backlog(self) -> int:
        return len(self._open)

    @property
    def size_bytes(self) -> int:
        return allocated_bytes(self._directory / "data.mdb")

    def load(self) -> Position:
        """Returns how much of the log the index reflects. Raises IndexDamaged if there is none to go on from."""
        try:
            head = bytes(self._view().get(HEAD) or b"")
        except lmdb.Error as error:
            raise _explained(error) from error
        saved = value_in(HEAD, head)
        check_format("index", saved[0], INDEX_FORMAT)
        self._head = self._next_head = head
        self._read(_check_if_small)
        return Position(_HEAD.unpack(saved)[1])

    @contextmanager
    def auditing(self) -> Iterator[Audit]:
        self._audits = [*self._audits, audit := Audit()]  # never changed in place, since a save reads it in a thread
        try:
            yield audit
        finally:
            self._audits = [each for each in self._audits if each is not audit]

    def advance(self, audit: Audit) -> bool:
        """Checks another page of rows, and returns true after the last. No save may be under way."""
        try:
            return self._read(lambda txn: _advance(txn, audit, PAGE_ROWS)) is not False
        except IndexDamaged:
            self._rebuild()
            return True

    def get(self, key: bytes) -> bytes | None:
        if self.is_trusted:
            for layer in (self._open, self._frozen):
                if key in layer:
                    return layer[key]
            if key in self._remembered:
                return self._remembered[key]
        try:
            value = self._read(find, key)
        except IndexDamaged:
            self._rebuild()
            return self.get(key)
        if value is not None and len(value) <= REMEMBERED_VALUE_BYTES:
            if len(self._remembered) >= REMEMBERED_ROWS:
                self._remembered.clear()
            self._remembered[key] = value
        return value

    def set(self, key: bytes, value: bytes | None) -> None:
        self._open[key] = value
        self._remembered.pop(key, None)

    def keys(self, start: bytes, stop: bytes) -> Iterator[bytes]:
        """Yields the keys in [start, stop), in order. It reads a page at a time, so the index may change meanwhile."""
        while start < stop:
            try:
                saved = self._read(_page, start, stop) or []
            except IndexDamaged:
                self._rebuild()
                continue
            reach = saved[-1] + b"\0" if len(saved) == PAGE_ROWS else stop
            recent = (layer.irange(start, reach, (True, False)) for layer in (self._open, self._frozen))
            page = []
            for key in heapq.merge(saved, *recent):
                if key >= start and self._open.get(key, self._frozen.get(key, b"")) is not None:
                    page.append(key)
                    start = key + b"\0"
                    if len(page) == PAGE_ROWS:
                        break
            else:
                start = reach
            yield from page

    def freeze(self, position: Position) -> None:
        """Sets aside all changes so far for `save_frozen`, with those of an earlier attempt that failed."""
        with self._saving:
            if self._frozen:
                self._frozen.update(self._open)
            self._frozen, self._open = self._frozen or self._open, SortedDict()
            self._frozen_at, self._frozen_is_saved = position, False

    def save_frozen(self) -> None:
        """This blocks, and is safe in a thread. The log must be durable up to the frozen position."""
        with self._saving:
            if not self.is_trusted:
                raise IndexDamaged("the index is incomplete")
            try:
                while (editor := self._commit_frozen()) is None:
                    self._grow_map()
            except lmdb.Error as error:
                raise _explained(error) from error
            self._head, self._frozen_is_saved = self._next_head, True
            for audit in self._audits:
                audit.follow(editor)

    def drop_frozen(self) -> None:
        """Forgets the frozen changes if they were saved. Any that a rebuild has frozen since then stay."""
        if self._frozen_is_saved:
            self._frozen = SortedDict()

    def compact(self, max_rows: float = math.inf) -> None:
        """Rewrites the file, which LMDB never shrinks, half fills, and leaves deleted rows in.

        This blocks. It is safe in a thread, and reads go on meanwhile.
        """
        draft = self._directory / "compacted"
        with self._saving:
            try:
                if not self._read(lambda txn: txn.stat()["entries"] <= max_rows):
                    return
                with self._viewing:
                    txn = self._environment().begin()
                with txn:
                    _copy(draft, txn)
                with self._viewing:
                    self.close()
                    draft.replace(self._directory / "data.mdb")
                sync_directory(self._directory)
            except lmdb.Error as error:
                raise _explained(error) from error
            finally:
                draft.unlink(missing_ok=True)

    def clear(self) -> None:
        with self._saving:
            self.close()
            shutil.rmtree(self._directory, ignore_errors=True)
            self._open, self._frozen, self._frozen_at = SortedDict(), SortedDict(), Position(0)
            self._remembered.clear()
            self._head = self._next_head = b""
            self.is_trusted = True
            for audit in self._audits:
                audit.restart()

    def close(self) -> None:
        with self._viewing:
            self._end_view()
            if self._env is not None:
                self._env.close()
            self._env = None

    def _commit_frozen(self) -> RowEditor | None:
        """Returns None if the map is too small."""
        self._view()  # now, since without LMDB's lock a reader that began during the commit could see half of it
        try:
            with self._environment().begin(write=True) as txn:
                editor = self._apply_frozen(txn)
                self._next_head = bytes(txn.get(HEAD) or b"")
        except lmdb.MapFullError:
            return None
        finally:
            self._end_view()
        return editor

    def _grow_map(self) -> None:
        """Opens the file anew, since LMDB is left with no map at all if it fails to resize one."""
        with self._viewing:
            map_bytes = self._environment().info()["map_size"]
            self.close()
            self._environment(map_bytes)

    def _apply_frozen(self, txn: lmdb.Transaction) -> RowEditor:
        if (txn.get(HEAD) or b"") not in (self._head, self._next_head):
            raise IndexDamaged("the head is not the one last saved")
        editor = RowEditor(txn, _digest_in(txn) if self._head else 0)
        if not self._head:
            editor.begin_empty()
        for key, value in self._frozen.items():
            editor.set(key, value)
        editor.set(HEAD, _HEAD.pack(INDEX_FORMAT, self._frozen_at, editor.digest))
        return editor

    def _environment(self, outgrown_bytes: int = 0) -> lmdb.Environment:
        if self._env is None:
            self._directory.mkdir(mode=0o700, exist_ok=True)
            self._env = _open_file(self._directory / "data.mdb", outgrown_bytes)
        return self._env

    def _view(self) -> lmdb.Transaction:
        with self._viewing:
            if self._snapshot is None:
                self._snapshot = self._environment().begin()
            return self._snapshot

    def _end_view(self) -> None:
        with self._viewing:
            if self._snapshot is not None:
                self._snapshot.abort()
            self._snapshot = None

    def _read(self, reading: Callable[..., T], *arguments: bytes) -> T | None:
        if not self.is_trusted:
            raise IndexDamaged("the index is incomplete")
        try:
            with self._viewing:
                if not (head := self._head):
                    return None
                if (txn := self._view()).get(HEAD) not in (head, self._next_head):
                    raise IndexDamaged("the head is not the one last saved")
                return reading(txn, *arguments)
        except lmdb.Error as error:
            raise _explained(error) from error


def _open_file(path: Path, used_bytes: int) -> lmdb.Environment:
    """Maps a step more than `used_bytes`, or than the file has."""
    with suppress(FileNotFoundError):
        used_bytes = max(used_bytes, path.stat().st_size)
    map_bytes = used_bytes - used_bytes % mmap.PAGESIZE + MAP_STEP_BYTES
    try:
        return lmdb.open(str(path), map_bytes, subdir=False, mode=0o700, readahead=False, lock=False, lib_version=0)
    except (lmdb.MemoryError, OverflowError):
        raise NoAddressSpace(map_bytes) from None


def _explained(error: lmdb.Error) -> Exception:
    """LMDB reports a short write as EIO. Its own codes are negative, and mean that it does not trust its file."""
    if isinstance(error, lmdb.DiskError) or error.code in (errno.EIO, errno.EDQUOT):
        return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if error.code > 0 and error.code != errno.EINVAL:
        return OSError(error.code, f"the index cannot be used: {os.strerror(error.code)}")
    return IndexDamaged(str(error))


def _digest_in(txn: lmdb.Transaction) -> int:
    return int(_HEAD.unpack(find(txn, HEAD) or b"")[2])


def _check_if_small(txn: lmdb.Transaction) -> None:
    if txn.stat()["entries"] <= SMALL_INDEX_ROWS:
        _advance(txn, Audit(), SMALL_INDEX_ROWS)


def _copy(path: Path, txn: lmdb.Transaction) -> None:
    path.unlink(missing_ok=True)
    copy = _open_file(path, path.with_name("data.mdb").stat().st_size)
    with copy, copy.begin(write=True) as writing:
        writing.cursor().putmulti(rows_from(txn, HEAD), append=True)


def _advance(txn: lmdb.Transaction, audit: Audit, limit: int) -> bool:
    is_over = audit.advance(txn, limit)
    if is_over and audit.digest != _digest_in(txn):
        raise IndexDamaged("the rows do not add up to their digest")
    return is_over


def _page(txn: lmdb.Transaction, start: bytes, stop: bytes) -> list[bytes]:
    keys = (key for key, _ in rows_from(txn, start))
    return list(islice(takewhile(lambda key: key < stop, keys), PAGE_ROWS))
