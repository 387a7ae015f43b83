"""Recognises LMDB databases: one data file, and beside it a lock file that its programs share as memory."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from oceanfs.blocks.names import MissingBlock
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.records import Records
from oceanfs.volume.units.plain import PAGE_BYTES, PlainFile
from oceanfs.volume.units.unit import Finished, Unit, Withheld

DATA_FILE, LOCK_FILE = b"data.mdb", b"lock.mdb"
_LOCK_SUFFIX = b"-lock"
"""The lock file has this suffix if the database was opened as a file, and not as a directory."""
_MAGIC = (0xBEEFC0DE).to_bytes(4, "little")
_MAGIC_OFFSETS = (12, 16, 24)
"""The magic number follows a page's header, whose size depends on the machine's word and on the release."""


@dataclass(frozen=True, slots=True)
class LmdbFile(Unit):
    """The data file of an LMDB database."""

    is_kept_while_open = True

    @classmethod
    def at(cls, records: Records, link: Link) -> Self | None:
        with suppress(MissingBlock):
            if (ino := records.entry(*link)) is not None and _is_data_file(records, ino):
                return cls(ino)
        return None

    @staticmethod
    def stays_local(layers: Layers, link: Link) -> bool:
        """Spots the lock file, which is made before the data file. Microsoft Access names its files `.mdb` too."""
        shared = layers.shared
        if link.name == LOCK_FILE:
            is_first = next(shared.entries(link.parent), None) is None
            return is_first or LmdbFile.at(shared, Link(link.parent, DATA_FILE)) is not None
        if (name := link.name.removesuffix(_LOCK_SUFFIX)) == link.name:
            return False
        return name.endswith(b"mdb") or LmdbFile.at(shared, Link(link.parent, name)) is not None

    def withhold(self, withheld: Withheld, finished: Finished, published: Records, now: Records) -> None:
        """Withholds the file until it is synced, as on each commit. The kernel writes mapped pages in any order."""
        PlainFile(self.top).withhold(withheld, finished, published, now)


def is_lmdb_directory(records: Records, ino: Ino) -> bool:
    """Whether a directory holds an LMDB database and nothing else. It reads the data file's first block."""
    if (data := records.entry(ino, DATA_FILE)) is None or records.first_link(ino) is None:
        return False
    return records[ino].children == 1 + (records.entry(ino, LOCK_FILE) is not None) and _is_data_file(records, data)


def _is_data_file(records: Records, ino: Ino) -> bool:
    inode = records[ino]
    if not inode.is_file or inode.content.size_bytes % PAGE_BYTES:
        return False
    start = read_content(records.node_store, inode.content, 0, max(_MAGIC_OFFSETS) + len(_MAGIC))
    return any(start.startswith(_MAGIC, offset) for offset in _MAGIC_OFFSETS)
