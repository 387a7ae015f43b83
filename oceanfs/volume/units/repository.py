"""Recognises git repositories: git's own directory, and the files that it has checked out."""

from dataclasses import dataclass
from typing import Self

from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.records import Records
from oceanfs.volume.units.unit import Changed, Finished, Unit, Withheld, below

DOT_GIT, HEAD, INDEX = b".git", b"HEAD", b"index"
GIT_DIRECTORY_NAMES = (HEAD, b"objects", b"refs")
"""A directory that has all of these is git's own."""
LOCK = b".lock"
_SCRATCH = frozenset(
    (b"COMMIT_EDITMSG", b"TAG_EDITMSG", b"NOTES_EDITMSG", b"EDIT_DESCRIPTION", b"FETCH_HEAD", b"gc.pid", b"gc.log")
)


@dataclass(frozen=True, slots=True)
class Repository(Unit):
    """A repository, with its submodules. Its top is the working tree, or git's own directory if it is bare."""

    @classmethod
    def at(cls, records: Records, link: Link) -> Self | None:
        """Finds a repository only from git's own files. Which others it tracks is for the merge to find out."""
        top = None
        for step in (link, *records.ancestry(link.parent)):
            if step.name == DOT_GIT:
                return cls(step.parent)
            if is_git_directory(records, step.parent):
                top = step.parent
        return None if top is None else cls(top)

    def members(self, changed: Changed, *states: Records) -> set[Ino]:
        return below(self.top, changed, *states)

    @staticmethod
    def stays_local(layers: Layers, link: Link) -> bool:
        is_named_so = link.name.endswith(LOCK) or link.name in _SCRATCH
        return is_named_so and Repository.at(layers.shared, link) is not None

    def withhold(self, withheld: Withheld, finished: Finished, published: Records, now: Records) -> None:
        """Withholds all of the repository while a command runs."""
        withheld.inodes |= self.members(now.edited_inodes, published, now)


def is_git_directory(records: Records, ino: Ino) -> bool:
    """Whether a directory is git's own, judging by the same three names as git does."""
    return all(records.entry(ino, name) is not None for name in GIT_DIRECTORY_NAMES)
