"""The records by which devices agree on how far a shared directory's content has moved between two volumes.

A mark says what was last carried into a tree. The parent also records which of its writers have switched to the nested
folder, and whether its hidden copy has been emptied. All are under the nested volume's id.
"""

import os
from contextlib import suppress
from dataclasses import dataclass

from blake3 import blake3

from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Tree
from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.roster import Aguid
from oceanfs.keys.identity import DeviceId
from oceanfs.volume.inode import Ino, spread_number
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
from oceanfs.volume.records import Records

_EMPTYINGS = key_for(VOLUME, KeyKind.NESTING, b"e"), key_for(VOLUME, KeyKind.NESTING, b"f")


@dataclass(frozen=True, slots=True, order=True)
class CarriedVersion:
    """The version of the other volume that was last carried, with that volume's `emptying_of` then."""

    generation: int
    number: int
    emptying: bytes = b""
    root: bytes = b""
    """Once the base has been let go, the name of the other volume's last root."""


@dataclass(frozen=True, slots=True)
class CarryMark:
    """What was last carried. `base` is the directory as it was then, and is the base of the next merge."""

    version: CarriedVersion
    base: Tree


def mark_key(volume: Aguid) -> bytes:
    return key_for(VOLUME, KeyKind.NESTING, b"m" + volume)


def find_mark(tree: Tree, volume: Aguid) -> CarryMark | None:
    with suppress(Malformed):  # A guest may have written anything here.
        if (value := tree.get(mark_key(volume))) is not None:
            return CarryMark(decode(CarriedVersion, value.data), Tree(tree.node_store, value.ref))
    return None


def put_mark(records: Records, volume: Aguid, mark: CarryMark) -> None:
    records.draft.set(mark_key(volume), Value(encode(mark.version), mark.base.root))


def emptying_key(volume: Aguid) -> bytes:
    return _EMPTYINGS[0] + volume


def emptying_of(tree: Tree, volume: Aguid) -> bytes:
    """Returns a value that changes whenever the hidden copy is emptied, which tells that from a user's deletion."""
    return b"" if (value := tree.get(emptying_key(volume))) is None else value.data


def note_emptying(records: Records, volume: Aguid) -> None:
    records.draft.set(emptying_key(volume), Value(os.urandom(16)))


def has_emptying(old: Tree, new: Tree) -> bool:
    return list(old.scan(*_EMPTYINGS)) != list(new.scan(*_EMPTYINGS))


def has_switched(records: Records, volume: Aguid, device: DeviceId) -> bool:
    return records.draft.get(_switch_key(volume, device)) is not None


def set_switched(records: Records, volume: Aguid, device: DeviceId, is_switched: bool) -> None:
    records.draft.set(_switch_key(volume, device), Value(b"") if is_switched else None)


def _switch_key(volume: Aguid, device: DeviceId) -> bytes:
    return key_for(VOLUME, KeyKind.NESTING, b"s" + volume + device)


def number_after_unshare(secret: bytes, nested: bytes, ino: Ino) -> Ino:
    """Gives the number in the parent of a nested volume's inode that cannot keep its own.

    The `secret` is the id of the parent's version 0, which no guest knows.
    """
    return spread_number(blake3(nested + ino.to_bytes(8), key=secret).digest())
