"""Records which originals the volume holds. A receipt is logged with or after its file, and never before."""

import os
import stat
from dataclasses import dataclass

import trio
from blake3 import blake3

from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.commands.importing.host_tree import FileData

PAGE_ROWS = 1000


@dataclass(frozen=True, slots=True)
class Receipt:
    """One original as it was read, and what became of it. It is kept for as long as the original is."""

    stamp: bytes
    digest: bytes
    ino: int
    """Its inode in the volume, or 0 if it was dropped as part of something that the volume had already."""
    written: bytes
    """A digest of what that inode then held, which only the same mount can compute again."""


def stamp_of(status: os.stat_result) -> bytes:
    """Tells cheaply of most changes to a file. It omits the ctime, which moves when another name is removed."""
    if stat.S_ISDIR(status.st_mode):
        return b"directory"
    return b"%d %d %o %d %d" % (status.st_size, status.st_mtime_ns, status.st_mode, status.st_uid, status.st_gid)


class OriginalDigest:
    """A hash of all that a stamp does not show: the xattrs, a symlink's target and a file's data."""

    def __init__(self, xattrs: dict[bytes, bytes], target: bytes) -> None:
        self._hash = blake3(repr((sorted(xattrs.items()), target)).encode())

    def add(self, piece: FileData) -> None:
        self._hash.update(b"%d %d " % (piece.offset, len(piece.data))).update(piece.data)

    def value(self) -> bytes:
        return self._hash.digest(16)


@dataclass(frozen=True, slots=True)
class Source:
    """A tree of originals: the bare directory, or one of those in which originals are held for a time."""

    top: bytes
    held_in_boot: bytes | None = None

    def inner_path(self, path: bytes) -> bytes:
        return path[len(self.top) + 1 :]

    def key_of(self, path: bytes, status: os.stat_result) -> bytes:
        """Returns the key of an original's receipt, which stays the same when the original moves to be held."""
        return blake3(b"%d %s" % (status.st_ino, self.inner_path(path))).digest(16)


class Receipts:
    """The table of receipts, with a copy in memory that a thread can read."""

    def __init__(self, store: Store) -> None:
        self._store, self.table = store, Table(store, "adopted", Receipt)
        self.by_key: dict[bytes, Receipt] = {}

    async def load(self) -> None:
        self.by_key = {}
        for place, key in enumerate(list(self.table.keys_from()), 1):
            self.by_key[key] = self.table[key]
            if place % PAGE_ROWS == 0:
                await trio.lowlevel.checkpoint()

    async def change(self, changes: dict[bytes, Receipt | None]) -> None:
        """Replaces receipts, and deletes those that are given as None."""
        rows = [self.table.delete(key) if new is None else self.table.put(key, new) for key, new in changes.items()]
        for start in range(0, len(rows), PAGE_ROWS):
            self._store.write(rows[start : start + PAGE_ROWS])
            await trio.lowlevel.checkpoint()
        if rows:
            await self.load()
