"""Tells what lies beneath some directories, and removes it."""

from collections.abc import Container
from dataclasses import replace

from oceanfs.btree.tree import Tree
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.records import Records, nearest_above


class Beneath:
    """Sorts the changes between two trees by whether they are beneath any of some directories."""

    def __init__(self, old: Tree, new: Tree, directories: Container[Ino]) -> None:
        self._old, self._new = (nearest_above(Records(tree), directories.__contains__) for tree in (old, new))

    def touches(self, change: InodeChange) -> bool:
        """Whether the inode had a name beneath one of the directories, or has one now."""
        sides = (self._old, self._new)
        return any(above.of(link.parent) for above in sides for link in above.records.links(change.ino))

    def outside(self, change: InodeChange) -> InodeChange | None:
        """Returns the change as it looks from outside the directories, or None if nothing of it shows there."""
        if not self.touches(change):
            return change
        sides = (self._old, self._new)
        before, after = ([each for each in at.records.links(change.ino) if not at.of(each.parent)] for at in sides)
        if not (before or after):
            return None
        old, new = change.old if before else None, change.new if after else None
        return replace(change.with_links(before, after), old=old, new=new)


def entries_beneath(records: Records, directory: Ino) -> list[tuple[Ino, Link]]:
    """Lists the entries below a directory in an order in which they can be removed."""
    return list(records.subtree(directory, Link(directory, b"")))[:0:-1]


def remove_beneath(records: Records, directory: Ino) -> None:
    for ino, link in entries_beneath(records, directory):
        records.remove(ino, link)
