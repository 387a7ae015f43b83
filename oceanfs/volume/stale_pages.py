"""Keeps a mapped page that is written back from undoing what another device wrote to another range of it.

When a lock brings an open file up to date, the kernel has its old pages for a moment longer. A program with a lock
on some other range may store to one of them just then, and the kernel writes back the whole page.
"""

from typing import NamedTuple

from oceanfs.btree.nodes import NodeStore
from oceanfs.volume.byte_changes import changed_mask, read_padded
from oceanfs.volume.inode import Content, Ino


class Replacement(NamedTuple):
    """A file's content before and after a switch."""

    old: Content
    new: Content


class StalePages:
    """For each file with locked ranges, the switches since the kernel last dropped its pages, the oldest first."""

    def __init__(self, node_store: NodeStore) -> None:
        self._node_store = node_store
        self.replacements: dict[Ino, list[Replacement]] = {}

    def note_dropped(self, ino: Ino, before: list[Replacement]) -> None:
        """Is told that the kernel has dropped all pages from before these switches."""
        if left := [each for each in self.replacements.pop(ino, ()) if each not in before]:
            self.replacements[ino] = left

    def corrected(self, ino: Ino, offset: int, data: bytes) -> bytes:
        """Returns what to write: the new content's bytes, wherever the data has only the old content's."""
        for replacement in self.replacements[ino]:
            old, new = (read_padded(self._node_store, each, offset, offset + len(data)) for each in replacement)
            stored = changed_mask(old, data)
            data = (int.from_bytes(data) & stored | int.from_bytes(new) & ~stored).to_bytes(len(data))
        return data
