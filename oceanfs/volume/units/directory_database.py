"""Recognises databases that are a whole directory."""

import re
from dataclasses import dataclass
from typing import Self

from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.keys import KeyKind
from oceanfs.volume.layers import Layers
from oceanfs.volume.records import Records
from oceanfs.volume.units.lmdb_file import is_lmdb_directory
from oceanfs.volume.units.unit import Changed, Finished, Unit, Withheld, below

PID_FILE = b"postmaster.pid"
_MANIFEST = re.compile(rb"MANIFEST-\d+")


@dataclass(frozen=True, slots=True)
class DirectoryDatabase(Unit):
    """A LevelDB, RocksDB or PostgreSQL directory, with all that is below it."""

    is_kept_while_open = True

    @classmethod
    def at(cls, records: Records, link: Link) -> Self | None:
        above = (link.parent, *(step.parent for step in records.ancestry(link.parent)))
        return next((cls(each) for each in above if _is_database_directory(records, each)), None)

    def members(self, changed: Changed, *states: Records) -> set[Ino]:
        return below(self.top, changed, *states)

    @staticmethod
    def stays_local(layers: Layers, link: Link) -> bool:
        """Only PostgreSQL's pid file stays. LevelDB's `LOCK` is empty, and only the kernel knows who has locked it."""
        return link.name == PID_FILE and _is_database_directory(layers.shared, link.parent)

    def withhold(self, withheld: Withheld, finished: Finished, published: Records, now: Records) -> None:
        """Withholds nothing. These databases survive a power cut, so all their files at one instant are whole."""


def is_whole_database(records: Records, ino: Ino) -> bool:
    """Whether a directory is merged, kept or discarded as one thing. It may read a block of a file."""
    return _is_database_directory(records, ino) or is_lmdb_directory(records, ino)


def _is_database_directory(records: Records, ino: Ino) -> bool:
    """Goes by the names in a directory. The volume's root never counts, since no copy could stand beside it."""

    def has(name: bytes) -> bool:
        return records.entry(ino, name) is not None

    if has(b"CURRENT"):
        is_one = _MANIFEST.fullmatch(next(records.scan(ino, KeyKind.ENTRY, b"MANIFEST-0"), (b"",))[0]) is not None
    else:
        is_one = has(b"PG_VERSION") and has(b"global")
    return is_one and records.first_link(ino) is not None
