"""Says what becomes of this device's ignored paths in an action. `volume/ignored_entries.py` is what moves them."""

import os
from collections.abc import Iterator

import trio

from oceanfs.api.actions import IgnoredFate
from oceanfs.btree.tree import Tree
from oceanfs.volume.describe import is_within
from oceanfs.volume.ignored_entries import SUFFIX, directories_with_local_entries
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.layers import ORIGINAL_NAME
from oceanfs.volume.records import Records
from oceanfs.volume.working import WorkingCopy
from oceanfs.workspace.workspace import Workspace


async def ignored_fates(workspace: Workspace, before: Tree, after: Tree, top: bytes | None) -> list[IgnoredFate]:
    """Lists the ignored paths that the change affects, and those below `top` that it leaves alone."""
    forecast, found = _IgnoredForecast(workspace.working, Records(before), Records(after), top), list[IgnoredFate]()
    for directory in directories_with_local_entries(workspace.working.layers):
        found += await workspace.fetcher.retrying(forecast.fates_in, directory)
        await trio.lowlevel.checkpoint()
    return sorted(found, key=lambda each: (each.fate == "stays", each.path))


class _IgnoredForecast:
    def __init__(self, working: WorkingCopy, old: Records, new: Records, top: bytes | None) -> None:
        self._working, self._old, self._new, self._top = working, old, new, top

    def fates_in(self, directory: Ino) -> list[IgnoredFate]:
        return list(self._fates_in(directory)) if directory in self._old else []

    def _fates_in(self, directory: Ino) -> Iterator[IgnoredFate]:
        layers, old, new = self._working.layers, self._old, self._new
        home, place = self._home_of(directory)
        for name, child in layers.local.entries(directory):
            link = Link(directory, name)
            if self._working.names.is_scratch(layers, link):
                continue
            path, original = old.path_at(link), layers.local.xattr(child, ORIGINAL_NAME)
            covered = None if home is None else new.entry(home, name)
            if home is None:
                yield IgnoredFate("moves", os.fsdecode(path), os.fsdecode(os.path.join(place, original or name)))
            elif original is not None and _is_directory(new, new.entry(home, original)):
                yield IgnoredFate("moves", os.fsdecode(path), os.fsdecode(os.path.join(place, original)))
            elif covered is not None and self._is_changed(covered, link) and not layers.local[child].is_directory:
                yield IgnoredFate("hides", os.fsdecode(path))
            elif self._top is not None and is_within(path, self._top):
                yield IgnoredFate("stays", os.fsdecode(path))

    def _home_of(self, directory: Ino) -> tuple[Ino | None, bytes]:
        """Returns the shared directory that will hold these entries, if one will, and the path that they will be in."""
        new, names = self._new, list[bytes]()
        for link in () if directory in new else self._old.ancestry(directory):
            names.insert(0, link.name)
            if (directory := link.parent) in new:
                break
        if _is_directory(new, home := new.find(b"/".join(names), directory)):
            return home, os.path.join(new.path_of(directory), *names)
        return None, os.path.join(new.path_of(directory), names[0] + SUFFIX, *names[1:])

    def _is_changed(self, ino: Ino, link: Link) -> bool:
        was = self._old.entry(*link)
        return was is None or self._old[was].content != self._new[ino].content


def _is_directory(records: Records, ino: Ino | None) -> bool:
    return ino is not None and records[ino].is_directory
