"""The LMDB index, written behind the pack log. Everything in it can be rebuilt from the packs.

LMDB has no checksums, so each row carries one of its key and value. A row whose key has rotted would simply not be
found, so a miss is believed only when the rows on both sides of it are sound.
"""

import errno
import heapq
import os
import shutil
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import lmdb
from sortedcontainers import SortedDict

from oceanfs.blocks.packs import Position
from oceanfs.encoding.records import check_format

T = TypeVar("T")

INDEX_FORMAT = 1
MAP_BYTES = 1 << 40
PAGE_ROWS = 256
END = b"\xff"
"""Sorts after every key."""

_CHECKPOINT = b"\0checkpoint"


class IndexDamaged(Exception):
    pass


class Index:
    def __init__(self, directory: Path, rebuild: Callable[[], None]) -> None:
        """`rebuild` is called when a read meets damage. It must `clear` the index and fill it again."""
        self._directory, self._rebuild = directory, rebuild
        self._saving = threading.Lock()
        self._env: lmdb.Environment | None = None
        self._open: SortedDict[bytes, bytes | None] = SortedDict()
        self._frozen: SortedDict[bytes, bytes | None] = SortedDict()
        """Changes that LMDB does not have yet, the newer first. A value of None is a deletion."""

    @property
    def backlog(self) -> int:
        return len(self._open)

    def checkpoint_position(self) -> Position:
        """The index reflects the log up to here."""
        saved = self.get(_CHECKPOINT)
        if saved is None:
            return Position(0)
        check_format("index", saved[0], INDEX_FORMAT)
        return Position(int.from_bytes(saved[1:]))

    def get(self, key: bytes) -> bytes | None:
        for layer in (self._open, self._frozen):
            if key in layer:
                return layer[key]
        try:
            return self._read(_find, key)
        except IndexDamaged:
            self._rebuild()
            return self.get(key)

    def set(self, key: bytes, value: bytes | None) -> None:
        self._open[key] = value

    def keys(self, start: bytes, stop: bytes) -> Iterator[bytes]:
        """The keys in [start, stop), in order. Reads a page at a time, so the index may change meanwhile."""
        while start < stop:
            try:
                saved = self._read(_page, start, stop)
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

    def saved_rows(self) -> int:
        try:
            return self._read(lambda txn: int(txn.stat()["entries"]))
        except IndexDamaged:
            return 0

    def freeze(self, position: Position) -> None:
        """Sets aside all changes so far for `save_frozen`, with those of an earlier attempt that failed."""
        self.set(_CHECKPOINT, bytes([INDEX_FORMAT]) + position.to_bytes(8))
        if self._frozen:
            self._frozen.update(self._open)
        self._frozen, self._open = self._frozen or self._open, SortedDict()

    def save_frozen(self) -> None:
        """Blocks; safe in a thread. The log must be durable up to the frozen position."""
        with self._saving:
            rows = list(self._frozen.items())
            try:
                with self._environment().begin(write=True) as txn:
                    txn.cursor().putmulti([(key, _crc(key, value) + value) for key, value in rows if value is not None])
                    for key, value in rows:
                        if value is None:
                            txn.delete(key)
            except lmdb.Error as error:
                raise _explained(error) from error

    def drop_frozen(self) -> None:
        self._frozen = SortedDict()

    def clear(self) -> None:
        with self._saving:
            self.close()
            shutil.rmtree(self._directory, ignore_errors=True)
            self._open, self._frozen = SortedDict(), SortedDict()

    def close(self) -> None:
        if self._env is not None:
            self._env.close()
        self._env = None

    def _environment(self) -> lmdb.Environment:
        if self._env is None:
            self._env = lmdb.open(str(self._directory), map_size=MAP_BYTES, mode=0o700, readahead=False, lib_version=0)
        return self._env

    def _read(self, reading: Callable[..., T], *arguments: bytes) -> T:
        try:
            with self._environment().begin() as txn:
                return reading(txn, *arguments)
        except lmdb.Error as error:
            raise _explained(error) from error


def _explained(error: lmdb.Error) -> Exception:
    """LMDB reports a short write as EIO. Its own codes are negative, and mean that it does not trust its file."""
    if isinstance(error, lmdb.DiskError) or error.code in (errno.EIO, errno.EDQUOT):
        return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if error.code > 0 and error.code != errno.EINVAL:
        return OSError(error.code, f"the index cannot be used: {os.strerror(error.code)}")
    return IndexDamaged(str(error))


def _crc(key: bytes, value: bytes) -> bytes:
    return zlib.crc32(value, zlib.crc32(key)).to_bytes(4)


def _checked(key: bytes, row: bytes) -> bytes:
    value = row[4:]
    if row[:4] != _crc(key, value):
        raise IndexDamaged("a row fails its checksum")
    return value


def _key_at(cursor: lmdb.Cursor) -> bytes:
    key = bytes(cursor.key())
    _checked(key, bytes(cursor.value()))
    return key


def _require_order(is_in_order: bool) -> None:
    if not is_in_order:
        raise IndexDamaged("rows are out of order")


def _find(txn: lmdb.Transaction, key: bytes) -> bytes | None:
    row = txn.get(key)
    if row is not None:
        return _checked(key, bytes(row))
    cursor = txn.cursor()
    _require_order(not _seek(cursor, key) or cursor.key() != key)
    return None


def _seek(cursor: lmdb.Cursor, key: bytes) -> bool:
    """Moves to the first row at or after `key`, if there is one, and checks that nothing was skipped."""
    found = cursor.set_range(key)
    if cursor.prev() if found else cursor.last():
        _require_order(_key_at(cursor) < key)
    if found:
        cursor.set_range(key)
        _require_order(_key_at(cursor) >= key)
    return bool(found)


def _page(txn: lmdb.Transaction, start: bytes, stop: bytes) -> list[bytes]:
    cursor, page = txn.cursor(), list[bytes]()
    found = _seek(cursor, start)
    while found and len(page) < PAGE_ROWS:
        key = _key_at(cursor)
        _require_order(not page or page[-1] < key)
        if key >= stop:
            break
        page.append(key)
        found = cursor.next()
    return page
