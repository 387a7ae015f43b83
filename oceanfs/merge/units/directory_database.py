"""Keeps a database that is a directory whole. Its files are never merged one by one."""

import re
from collections.abc import Iterator
from functools import cached_property

from oceanfs.merge.sides import Sides
from oceanfs.merge.units.claims import on_any_side, seen_and_made, touched
from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.leveldb import WritePosition, write_position_of
from oceanfs.merge.units.unit_merge import InodeEdits, UnitMerge
from oceanfs.merge.units.whole_directory import has_not_split, merge_whole
from oceanfs.volume.inode import Content, Ino
from oceanfs.volume.records import Inherited, Records
from oceanfs.volume.units.directory_database import is_whole_database

_NO_DATA = re.compile(rb"LOCK|lock\.mdb|postmaster\.pid|LOG(\.old(\.\d+)?)?|OPTIONS-\d+(\.dbtmp)?")
"""This matches locks, and what a program writes about itself each time that it opens the database."""


class DirectoryDatabases(UnitMerge):
    """Merges the LevelDB, RocksDB, LMDB and PostgreSQL directories that an update touches."""

    def __init__(self, sides: Sides) -> None:
        super().__init__(sides)
        self._is_on_any_side = on_any_side(sides, self._is_database)
        self._namesakes = Inherited(sides.theirs, self._on_our_side, sides.earlier.entry)
        """What our side has at the path of each of the writer's directories."""

    def claim(self, edits: InodeEdits) -> Iterator[None]:
        sides = self._sides
        found = yield from touched(sides, edits.values(), self._is_top)
        for change in (edit.change for edit in edits.values()):
            if change.old and change.old.is_directory and change.unlinked and self._is_on_any_side(change.ino):
                found.setdefault(change.ino, set())  # it was moved or deleted, perhaps with no change inside
                sides.placement.distinct.add(sides.ours.resolve(change.ino))
        for top, paths in found.items():
            yield from merge_whole(sides, edits, top, paths, _Fingerprints(sides, top).of)

    def _is_top(self, ino: Ino) -> bool:
        """Whether a directory is a database. One that is being made counts if we have a database of that name."""
        if self._is_on_any_side(ino):
            return True
        namesake = None if ino in self._sides.before else self._namesakes.of(ino)
        return namesake is not None and self._is_database(self._sides.earlier, namesake)

    def _on_our_side(self, ino: Ino) -> Ino | None:
        return here if (here := self._sides.earlier.resolve(ino)) in self._sides.earlier else None

    def _is_database(self, records: Records, ino: Ino) -> bool:
        with self._sides.unless_lost():
            return is_whole_database(records, ino)
        return False


class _Fingerprints:
    """Gives each state of one database a fingerprint, relative to the state that the update's writer saw."""

    def __init__(self, sides: Sides, top: Ino) -> None:
        self._sides, self._was = sides, seen_and_made(sides, top)[0]
        self._seen = _data_in(self._was)

    def of(self, directory: Directory) -> dict[bytes, Content]:
        data = self._seen if directory == self._was else _data_in(directory)
        if data == self._seen or self._was_only_opened(directory, data):
            return self._seen
        is_being_deleted = data.items() <= self._seen.items()
        return {} if is_being_deleted else data

    def _was_only_opened(self, directory: Directory, data: dict[bytes, Content]) -> bool:
        """Whether nothing was written. After a split that is unknown, as both sides can reach one sequence number."""
        if not has_not_split(self._was, directory) or self._seen_position is None:
            return False
        return self._position_of(directory, data) == self._seen_position

    @cached_property
    def _seen_position(self) -> WritePosition | None:
        return self._position_of(self._was, self._seen)

    def _position_of(self, directory: Directory, data: dict[bytes, Content]) -> WritePosition | None:
        with self._sides.unless_lost():
            return write_position_of(directory, data)
        return None


def _data_in(directory: Directory) -> dict[bytes, Content]:
    return {path: content for path, content in directory.contents().items() if not _NO_DATA.fullmatch(path)}
