"""Recognises an editor's save: a file that is new since the update's `before` has the name that another had there."""

from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.records import Records


class Succession:
    def __init__(self, before: Records, side: Records) -> None:
        self._before, self._side = before, side

    def at(self, link: Link) -> Ino | None:
        """The new file that has this name on this side."""
        side = self._side
        ino = side.entry(side.resolve(link.parent), link.name)
        return None if ino is None or side[ino].is_directory or ino in self._before else ino

    def of(self, ino: Ino) -> Ino | None:
        """The new file that has taken this file's only name on this side."""
        old = self._before.inode(ino)
        if old is None or old.is_directory or old.links != 1:
            return None
        return self.at(self._before.links(ino)[0])
