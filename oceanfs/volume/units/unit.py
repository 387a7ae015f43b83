"""The questions that the publisher, the view and the merge ask of every kind of unit."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

from oceanfs.volume.inode import Ino, Inode, Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.records import Records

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

    @abstractmethod
    def members(self, changed: Iterable[Ino], *states: Records) -> set[Ino]:
        """What belongs to it in any of these states. It may leave out what is not among `changed`."""

    @staticmethod
    def stays_local(layers: Layers, link: Link) -> bool:
        """Whether a file of this name means something only to the programs of one machine."""
        return False

    @abstractmethod
    def withhold(self, withheld: Withheld, finished: Finished, published: Records, now: Records) -> None:
        """Adds to `withheld` what others may not see yet, given that a program here is changing the unit."""


class Subtree:
    """Tells which inodes are at or below a directory, and remembers the directories that it has climbed."""

    def __init__(self, records: Records, top: Ino) -> None:
        self._records, self._known = records, {top: True}

    def __contains__(self, ino: Ino) -> bool:
        return self._known.get(ino) or any(self._has_directory(link.parent) for link in self._records.links(ino))

    def _has_directory(self, ino: Ino) -> bool:
        climbed = []
        while ino not in self._known and (link := self._records.first_link(ino)) is not None:
            climbed.append(ino)
            ino = link.parent
        self._known |= dict.fromkeys([ino, *climbed], is_within := self._known.get(ino, False))
        return is_within


def below(top: Ino, changed: Iterable[Ino], *states: Records) -> set[Ino]:
    subtrees = [Subtree(state, top) for state in states]
    return {ino for ino in changed if any(ino in subtree for subtree in subtrees)}
