"""Says which devices made a change, where it spans versions that were thinned and several devices wrote those."""

from collections.abc import Sequence
from typing import NamedTuple

from oceanfs.volume.describe import PathChange, Verb, counterpart
from oceanfs.volume.editors import EditKind, editors_since
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records, nearest_above


class Attribution(NamedTuple):
    """The devices that made a change."""

    devices: tuple[str, ...]
    is_certain: bool
    """If False, at least one of the devices made the change, and the others may have changed something nearby."""


class AuthorFinder:
    """Attributes the changes between two states."""

    def __init__(self, old: Records, new: Records, known: Sequence[str], writers: Sequence[str]) -> None:
        """`known` are all the devices that there have been, and `writers` those with a version between the two."""
        self._old, self._new, self._known, self._writers = old, new, known, writers
        self._survivors = nearest_above(old, new.__contains__)

    def authors_of(self, change: PathChange) -> Attribution:
        old, new, who = self._old, self._new, self._who
        if change.verb is Verb.REMOVED:
            links = old.links(change.ino)
            directory = links[0].parent if len(links) == 1 else old.find(change.path.rpartition(b"/")[0])
            survivor = None if directory is None else self._survivors.of(directory)
            found = [] if survivor is None else who(survivor, EditKind.REMOVED) or who(survivor, EditKind.CHANGED)
            are_all_authors = False
        elif change.verb is Verb.RENAMED:
            found = who(change.ino, EditKind.RENAMED)
            found, are_all_authors = found or who(change.ino, EditKind.CHANGED), bool(found)
        elif change.verb is Verb.ADDED and (conflict := new.conflict(change.ino)) and conflict.copy_name:
            found, are_all_authors = [conflict.device], True  # its editors are those of the file that it is a copy of
        else:
            found = who(change.ino, EditKind.CHANGED)
            are_all_authors = change.verb is Verb.ADDED or not new[change.ino].is_directory
        if not found:  # it was written by a release that did not record its editors
            found, are_all_authors = list(self._writers), False
        return Attribution(tuple(found), are_all_authors or len(found) == 1)

    def _who(self, ino: Ino, act: EditKind) -> list[str]:
        was = counterpart(self._new, self._old, ino)
        return editors_since(None if was is None else self._old[was], self._new[ino], act, self._known)
