"""Turns the difference between two trees into rows of the index, a short step at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from oceanfs.btree.diff import Difference, diff
from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Tree
from oceanfs.volume.inode import ROOT, Ino, Link
from oceanfs.volume.keys import PREFIX_BYTES, KeyKind, ino_in, key_for
from oceanfs.volume.records import Records

STEP_DIFFERENCES, STEP_LEAVES = 256, 16
_KIND, _ENTRY = slice(PREFIX_BYTES - 1, PREFIX_BYTES), bytes([KeyKind.ENTRY])
_PAST_ALL_INODES = b"\xff"


class EntryChange(NamedTuple):
    """The inodes that one name had before and after. None means that nothing had it."""

    link: Link
    old: Ino | None
    new: Ino | None


@dataclass(frozen=True, slots=True)
class VersionRows:
    """A part of what one version changed."""

    entries: list[EntryChange]
    touched: set[Ino]
    """The inodes that changed and still exist, and all the directories above them."""
    lineages: dict[Ino, Ino]
    """For each inode that took a name from another in an editor's save, the first inode of that file."""


class TreeComparison:
    """Goes once through the difference between two trees. A step that raises `MissingBlock` can be taken again."""

    def __init__(self, old: Tree, new: Tree) -> None:
        self._old, self._new, self._records = old, new, Records(new)
        self._start, self.is_done = key_for(ROOT, KeyKind.INODE), old.root == new.root
        self._climbed = {ROOT}

    def next_entries(self) -> list[EntryChange]:
        self._pass(step := self._next_step())
        return list(_entries_in(step))

    def next_rows(self) -> VersionRows:
        step, touched, climbed = self._next_step(), {ROOT}, set[Ino]()
        for ino in {ino_in(each.key) for each in step}:
            for link in self._records.links(ino):
                touched.add(ino)
                parent = link.parent
                while parent not in self._climbed and parent not in climbed:
                    climbed.add(parent)
                    parent = above.parent if (above := self._records.first_link(parent)) else ROOT
        entries = list(_entries_in(step))
        successors = ((new, self._records.inode(new)) for _, old, new in entries if old and new)
        lineages = {ino: Ino(inode.lineage) for ino, inode in successors if inode and inode.lineage}
        self._pass(step)
        self._climbed |= climbed
        return VersionRows(entries, touched | climbed, lineages)

    def _next_step(self) -> list[Difference]:
        return list(islice(diff(self._old, self._new, self._start), STEP_DIFFERENCES))

    def _pass(self, step: list[Difference]) -> None:
        self.is_done = len(step) < STEP_DIFFERENCES
        if step:
            self._start = step[-1].key + b"\0"


class NameScan:
    """Goes once through all the names of a tree, which is far quicker than comparing it with an empty one."""

    def __init__(self, tree: Tree) -> None:
        self._tree, self._start, self.is_done = tree, key_for(ROOT, KeyKind.INODE), False

    def next_links(self) -> list[Link]:
        leaves = list(islice(self._tree.leaves(self._start, _PAST_ALL_INODES), STEP_LEAVES))
        self.is_done = len(leaves) < STEP_LEAVES
        if leaves:
            self._start = leaves[-1].keys[-1] + b"\0"
        return [_link_in(key) for leaf in leaves for key in leaf.keys if key[_KIND] == _ENTRY]


def _entries_in(step: list[Difference]) -> Iterator[EntryChange]:
    for key, old, new in step:
        if key[_KIND] == _ENTRY:
            yield EntryChange(_link_in(key), _named_by(old), _named_by(new))


def _link_in(key: bytes) -> Link:
    return Link(ino_in(key), key[PREFIX_BYTES:])


def _named_by(entry: Value | None) -> Ino | None:
    return None if entry is None else ino_in(entry.data)
