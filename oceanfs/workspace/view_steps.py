"""Describes how the view moved from one tree to the next, and which files that replaced."""

from dataclasses import dataclass
from functools import cached_property

from oceanfs.btree.tree import Tree
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Ino, Inode, Link
from oceanfs.volume.records import Inherited, Records, nearest_above
from oceanfs.volume.units.repository import DOT_GIT, is_git_directory


@dataclass(frozen=True, slots=True)
class ArrivedFile:
    """A name that, after a step, stands for a file with other content than before."""

    link: Link
    ino: Ino
    new: Inode
    old: Inode | None
    """What had the name before, or None if it was free."""


@dataclass(frozen=True)
class ViewStep:
    """One switch of the working copy from one base tree to the next."""

    number: int
    old: Tree
    new: Tree
    device: str
    """The name of the device whose work the step shows."""

    def arrival_at(self, link: Link) -> ArrivedFile | None:
        return _arrival_at(link, Records(self.old), Records(self.new))

    def arrivals(self, changes: list[InodeChange]) -> list[ArrivedFile]:
        old, new, links = Records(self.old), Records(self.new), list[Link]()
        for change in changes:
            if change.new is not None and change.new.is_file:
                links += new.links(change.ino) if change.old and change.content_changed else change.linked
        return [found for link in links if (found := _arrival_at(link, old, new)) is not None]

    def is_in_git_directory(self, link: Link) -> bool:
        return link.name == DOT_GIT or self._git_directories.of(link.parent) is not None

    @cached_property
    def _git_directories(self) -> Inherited[Ino]:
        new = Records(self.new)

        def is_gits_own(ino: Ino) -> bool:
            return is_git_directory(new, ino) or ((link := new.first_link(ino)) is not None and link.name == DOT_GIT)

        return nearest_above(new, is_gits_own)


@dataclass(frozen=True)
class LocalStep(ViewStep):
    """A change that was made in the working copy behind the mount's back. Its trees are empty."""

    changes: list[InodeChange]
    arrived: list[ArrivedFile]

    def arrival_at(self, link: Link) -> ArrivedFile | None:
        return next((each for each in self.arrived if each.link == link), None)


def _arrival_at(link: Link, old: Records, new: Records) -> ArrivedFile | None:
    was, now = old.entry(*link), new.entry(*link)
    if now is None or (was is not None and old[was].content == new[now].content):
        return None
    return ArrivedFile(link, now, new[now], None if was is None else old[was])
