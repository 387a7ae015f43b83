"""Says which devices made a change, where it spans versions that were thinned and several devices wrote those."""

from collections.abc import Sequence
from typing import NamedTuple

from oceanfs.volume.describe import PathChange, Verb, counterpart
from oceanfs.volume.editors import EditKind, editors_since
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records


class Attribution(NamedTuple):
    """The devices that made a change."""

    devices: tuple[str, ...]
    is_certain: bool
    """If False, at least one of the devices made the change, and the others may have changed something nearby."""


def authors_of(
    change: PathChange, old: Records, new: Records, known: Sequence[str], writers: Sequence[str]
) -> Attribution:
    """`known` are all the devices that there have been, and `writers` those with a version between the two states."""

    def who(ino: Ino, act: EditKind) -> list[str]:
        was = counterpart(new, old, ino)
        return editors_since(None if was is None else old[was], new[ino], act, known)

    if change.verb is Verb.REMOVED:
        directory = old.find(change.path.rpartition(b"/")[0])
        above = [] if directory is None else [directory, *(link.parent for link in old.ancestry(directory))]
        survivor = next((each for each in above if each in new), None)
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
        found, are_all_authors = list(writers), False
    return Attribution(tuple(found), are_all_authors or len(found) == 1)
