"""What the merge asks of every kind of unit."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from oceanfs.merge.inode_mapping import InodeEdit
from oceanfs.merge.sides import Sides
from oceanfs.volume.inode import Ino

InodeEdits = dict[Ino, InodeEdit]
"""An update's edits, by the inode's number in its `before`."""


class UnitMerge(ABC):
    """Merges all the units of one kind that an update touches. Both methods yield after each small piece of work."""

    def __init__(self, sides: Sides) -> None:
        self._sides = sides

    @abstractmethod
    def claim(self, edits: InodeEdits) -> Iterator[None]:
        """Takes out, or redirects, the edits that are not to be merged file by file."""

    def finish(self, landed: dict[Ino, Ino]) -> Iterator[None]:
        """Runs when the other edits are done. `landed` maps each of their files to the inode that got its content."""
        return iter(())
