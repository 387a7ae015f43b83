"""The questions that the publisher, the view and the merge ask of every kind of unit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

from oceanfs.volume.inode import Ino, Inode, Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.records import Inherited, Records

Changed = Callable[[], Iterable[Ino]]
"""A function that lists the changed inodes. That takes a diff, which most kinds of unit do not need."""
Finished = Mapping[Ino, Inode | None]
"""For each file that is being written: how it was when it was last whole, or None if it never was."""


@dataclass(slots=True)
class Withheld:
    """What an update must leave out."""

    inodes: set[Ino] = field(default_factory=set)
    """These inodes stay as they were last published."""
    contents: dict[Ino, Inode] = field(default_factory=dict)
    """These files are published with this earlier content."""


@dataclass(frozen=True, slots=True)
class Unit(ABC):
    """Files that programs treat as one thing. `top` is the file or directory that stands for them all."""

    top: Ino

    is_kept_while_open: ClassVar[bool] = False
    """Whether the unit stays as it is on a device where a program has any of it open, even only to read."""

    @classmethod
    @abstractmethod
    def at(cls, records: Records, link: Link) -> Self | None:
        """Returns the unit of this kind that a name belongs to, if there is one."""

    def members(self, changed: Changed, *states: Records) -> set[Ino]:
        """Returns what belongs to the unit in any of these states. It may leave out what has not changed."""
        return {self.top}

    @staticmethod
    def stays_local(layers: Layers, link: Link) -> bool:
        """Whether a file of this name means something only to the programs of one machine."""
        return False

    def carry_over(self, opened: Container[Ino], old: Records, new: Records) -> None:  # noqa: B027
        """Fits `new` to the files that are open, as the unit is about to change under a program that has locked it."""

    @abstractmethod
    def withhold(self, withheld: Withheld, finished: Finished, published: Records, now: Records) -> None:
        """Adds to `withheld` what others may not see yet, given that a program here is changing the unit."""


def below(top: Ino, changed: Changed, *states: Records) -> set[Ino]:
    """Returns those of the changed inodes that are at or below a directory in any of these states."""
    trees = [Inherited(state, {top: True}.get, lambda is_within, _: is_within) for state in states]
    return {
        ino
        for ino in changed()
        if ino == top or any(tree.of(link.parent) for tree in trees for link in tree.records.links(ino))
    }
