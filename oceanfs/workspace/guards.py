"""Defines guards, which make an update abort rather than merge."""

from dataclasses import dataclass

from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import MAX_ENTRY_BYTES, Tree
from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import Invalid
from oceanfs.keys.secret import VolumeSecret
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
from oceanfs.volume.transaction import Transaction


@dataclass(frozen=True, slots=True)
class KeyCondition:
    """What one key of the tree must hold, and what to swap that for if `swaps` is set."""

    key: bytes
    data: bytes | None
    """The value that the key must have, or None if the key must be absent."""
    swaps: bool = False
    replacement: bytes | None = None

    @classmethod
    def as_in(cls, tree: Tree, key: bytes) -> "KeyCondition":
        value = tree.get(key)
        return cls(key, None if value is None else value.data)


@dataclass(frozen=True, slots=True)
class Guard:
    """The conditions under which an update applies. It travels encrypted in the update."""

    conditions: tuple[KeyCondition, ...]
    transaction: Transaction | None = None
    """A transaction to decide in place of a merge. The update's `after` root then has only its payloads."""

    def __post_init__(self) -> None:
        for each in self.conditions:
            is_lease = each.key.startswith(key_for(VOLUME, KeyKind.LEASE))
            if each.swaps and not (is_lease and len(each.key) + len(each.replacement or b"") <= MAX_ENTRY_BYTES):
                raise Malformed("A guard swaps something other than a lease.")

    @classmethod
    def revealed(cls, hidden: bytes, secret: VolumeSecret) -> "Guard":
        try:
            return decode(Guard, secret.reveal_key(hidden, b"guard"))
        except Invalid as error:
            raise Malformed(str(error)) from None

    def hidden(self, secret: VolumeSecret) -> bytes:
        return secret.hide_key(encode(self), b"guard")

    def holds(self, tree: Tree) -> bool:
        return all(KeyCondition.as_in(tree, each.key).data == each.data for each in self.conditions)

    def swapped(self, tree: Tree) -> Tree:
        swaps = {each.key: each.replacement for each in self.conditions if each.swaps}
        return tree.edited([(key, None if data is None else Value(data)) for key, data in sorted(swaps.items())])
