"""Records in the volume's own tree where each purge cut, so that a merge can cut a snapshot that missed the purge.

A mark holds only a digest of the name, which may itself be what had to go.
"""

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from blake3 import blake3

from oceanfs.btree.nodes import Value
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
from oceanfs.volume.records import Records

ANY_FILE = Ino(0)

_DIGEST_BYTES = 16
_SUFFIX = struct.Struct(f">HQ{_DIGEST_BYTES}sQ")


class PurgeMark(NamedTuple):
    """One entry that the volume's `ordinal`th purge removed, with all below it."""

    ordinal: int
    parent: Ino
    name_digest: bytes
    origin: Ino
    """The first inode of the file that had the name. It is `ANY_FILE` for the path that was asked for."""


def origin_of(state: Records, ino: Ino) -> Ino:
    """Returns the inode that a file began as, even if it is a backup that a later save has left behind."""
    return Ino(state[ino].lineage) or ino


def add_marks(records: Records, ordinal: int, places: Iterable[tuple[Link, Ino]]) -> None:
    for link, origin in places:
        records.draft.set(_key(PurgeMark(ordinal, link.parent, _digest(link.name), origin)), Value(b""))


def list_marks(records: Records) -> set[PurgeMark]:
    return {
        PurgeMark(*_SUFFIX.unpack(key)) for key, _ in records.scan(VOLUME, KeyKind.PURGE) if len(key) == _SUFFIX.size
    }


def forget_marks(records: Records, after_ordinal: int) -> None:
    for mark in list_marks(records):
        if mark.ordinal > after_ordinal:
            records.draft.set(_key(mark), None)


def marked_paths(state: Records, marks: set[PurgeMark]) -> Iterator[bytes]:
    """Yields the paths of a state that the marks name, and those of the backups that editors have left beside them."""
    places: dict[tuple[Ino, bytes], set[Ino]] = {}
    for mark in marks:
        places.setdefault((mark.parent, mark.name_digest), set()).add(mark.origin)
    for parent in sorted({mark.parent for mark in marks}):
        for name, ino in state.entries(parent):
            origins = places.get((parent, _digest(name)), ())
            if origins and (ANY_FILE in origins or origin_of(state, ino) in origins):
                yield state.path_at(Link(parent, name))
                backup = state.entry(parent, name + b"~")
                if backup is not None and origin_of(state, backup) == origin_of(state, ino):
                    yield state.path_at(Link(parent, name + b"~"))


def _digest(name: bytes) -> bytes:
    return blake3(name).digest(_DIGEST_BYTES)


def _key(mark: PurgeMark) -> bytes:
    return key_for(VOLUME, KeyKind.PURGE, _SUFFIX.pack(*mark))
