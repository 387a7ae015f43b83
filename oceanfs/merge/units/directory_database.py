"""Keeps a database that is a directory whole. Its files are never merged one by one."""

from collections.abc import Iterator

from oceanfs.merge.units.claims import on_any_side, touched
from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.unit_merge import Deeds, UnitMerge
from oceanfs.merge.units.whole_directory import merge_whole
from oceanfs.volume.inode import Content
from oceanfs.volume.units.directory_database import LOCK_FILES, is_database_directory


class DirectoryDatabases(UnitMerge):
    def claim(self, deeds: Deeds) -> Iterator[None]:
        sides = self._sides
        found = yield from touched(sides, deeds.values(), on_any_side(sides, is_database_directory))
        for top, paths in found.items():
            yield from merge_whole(sides, deeds, top, paths, _data_in)


def _data_in(directory: Directory) -> dict[bytes, Content]:
    return {path: content for path, content in directory.contents().items() if path not in LOCK_FILES}
