"""One step of what a device shows, from one tree to the next."""

from dataclasses import dataclass

from oceanfs.btree.tree import Tree
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Ino, Inode, Link
from oceanfs.volume.records import Records
from oceanfs.volume.units.repository import Repository


@dataclass(frozen=True, slots=True)
class ArrivedFile:
    """A name that stands for a file with other content than before."""

    link: Link
    ino: Ino
    new: Inode
    old: Inode | None
    """None if the name was free."""


@dataclass(frozen=True, slots=True)
class ViewStep:
    number: int
    old: Tree
    new: Tree
    device: str
    """Whose work it shows."""

    def arrival_at(self, link: Link) -> ArrivedFile | None:
        return _arrival_at(link, Records(self.old), Records(self.new))

    def arrivals(self, changes: list[InodeChange]) -> list[ArrivedFile]:
        old, new, links = Records(self.old), Records(self.new), list[Link]()
        for change in changes:
            if change.new is not None and change.new.is_file:
                links += new.links(change.ino) if change.old and change.content_changed else change.linked
        return [found for link in links if (found := _arrival_at(link, old, new)) is not None]

    def is_in_git_directory(self, link: Link) -> bool:
        return Repository.at(Records(self.new), link) is not None


def _arrival_at(link: Link, old: Records, new: Records) -> ArrivedFile | None:
    was, now = old.entry(*link), new.entry(*link)
    if now is None or (was is not None and old[was].content == new[now].content):
        return None
    return ArrivedFile(link, now, new[now], None if was is None else old[was])
