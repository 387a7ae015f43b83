"""Finds the files through which git can be made to run a command, or to use a path outside the folder."""

import enum
import stat
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from oceanfs.volume.inode import ROOT, Ino, Inode, Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.units.repository import DOT_GIT, HEAD, INDEX

CONFIG, COMMON_DIRECTORY, WORKTREES = b"config", b"commondir", b"worktrees"


class GitRole(enum.Enum):
    """What git does with a file."""

    HOOK = "hook"
    CONFIG = "config"
    INDEX = "index"
    GIT_FILE = "git file"
    """A file named `.git`, which says where the repository is."""
    COMMON_DIRECTORY = "common directory"
    TODO = "rebase plan"
    STRATEGY = "merge strategy"
    OPTIONS = "saved options"
    SOURCES = "other repositories"
    SYMLINK = "symlink"
    """Git writes through a symlink that stands in place of a log or a message, and reads through any."""


_ROLES: dict[tuple[bytes, ...], GitRole] = {
    (CONFIG,): GitRole.CONFIG,
    (b"config.worktree",): GitRole.CONFIG,
    (INDEX,): GitRole.INDEX,
    (b"sharedindex",): GitRole.INDEX,
    (COMMON_DIRECTORY,): GitRole.COMMON_DIRECTORY,
    (b"BISECT_NAMES",): GitRole.OPTIONS,
    (b"*", b"hooks"): GitRole.HOOK,
    (b"*", b"remotes"): GitRole.SOURCES,
    (b"*", b"branches"): GitRole.SOURCES,
    (b"git-rebase-todo", b"rebase-merge"): GitRole.TODO,
    (b"strategy", b"rebase-merge"): GitRole.STRATEGY,
    (b"todo", b"sequencer"): GitRole.TODO,
    (b"opts", b"sequencer"): GitRole.OPTIONS,
    (b"apply-opt", b"rebase-apply"): GitRole.OPTIONS,
    (b"alternates", b"info", b"objects"): GitRole.SOURCES,
}
"""By path in git's own directory, from the file upwards."""
_PARTIAL_PATHS = {path[:length] for path in _ROLES for length in range(1, len(path))}
_MARKS = (HEAD, b"objects", b"refs", WORKTREES, COMMON_DIRECTORY)
_NOTED_NAMES = {DOT_GIT, *_MARKS, *(name for path in _ROLES for name in path)}


class GitFile(NamedTuple):
    """An inode under one name that gives it a role."""

    ino: Ino
    link: Link
    role: GitRole


class GitFiles:
    """The roles of the files in one state. A repository may be anywhere, under any name, and may be bare.

    The kernel goes on using a name for a moment after another device has changed it, and a forged tree can make that
    last. So the names that it was told of count too, until it forgets them.
    """

    def __init__(self, layers: Layers, top: Ino = ROOT) -> None:
        """No path leads above `top`."""
        self.layers, self._top = layers, top
        self._told_links: defaultdict[Ino, set[Link]] = defaultdict(set)
        self._told_marks: defaultdict[Ino, set[bytes]] = defaultdict(set)

    def note_told(self, link: Link, ino: Ino) -> None:
        if link.name in _NOTED_NAMES:
            self._told_links[ino].add(link)
        if link.name in _MARKS:
            self._told_marks[link.parent].add(link.name)

    def forget(self, ino: Ino) -> None:
        self._told_links.pop(ino, None)
        self._told_marks.pop(ino, None)

    def forget_name(self, link: Link, ino: Ino) -> None:
        self._told_links.get(ino, set()).discard(link)

    def roles(self, ino: Ino, inode: Inode) -> list[GitFile]:
        """A file with several names may have several roles."""
        if inode.is_file:
            return [GitFile(ino, link, role) for link in self._links(ino) for role in self._roles_at(link)]
        links = self._links(ino) if stat.S_ISLNK(inode.mode) else ()
        return [GitFile(ino, link, GitRole.SYMLINK) for link in links if self._is_gits_own(link)]

    def follow(self, directory: Ino, path: bytes) -> Ino | None:
        """Returns the directory that a relative path leads to, unless the way has a symlink or leaves the folder."""
        if path.startswith(b"/"):
            return None
        found: Ino | None = directory
        for name in (each for each in path.split(b"/") if each not in (b"", b".")):
            assert found is not None
            if name == b"..":
                parents = {link.parent for link in self._links(found)}
                found = parents.pop() if len(parents) == 1 and found != self._top else None
            else:
                found = self.layers.lookup(found, name)
            if found is None or (inode := self.layers.tree_of(found).inode(found)) is None or not inode.is_directory:
                return None
        return found

    def is_git_directory(self, ino: Ino) -> bool:
        """A linked working tree's directory has only `HEAD`, and the one that it shares need have none."""

        def has(name: bytes) -> bool:
            return name in self._told_marks.get(ino, ()) or self.layers.occupant(ino, name) is not None

        if has(HEAD) and has(COMMON_DIRECTORY):
            return True
        if has(b"objects") and has(b"refs") and (has(HEAD) or has(WORKTREES)):
            return True
        return any(link.name == DOT_GIT for link in self._links(ino))

    def _links(self, ino: Ino) -> set[Link]:
        return {*self.layers.tree_of(ino).links(ino), *self._told_links.get(ino, ())}

    def _roles_at(self, link: Link) -> Iterator[GitRole]:
        if link.name == DOT_GIT:
            yield GitRole.GIT_FILE
        name = b"sharedindex" if link.name.startswith(b"sharedindex.") else link.name
        for role in (*self._roles_below(link.parent, (name,)), *self._roles_below(link.parent, (b"*",))):
            if not (role is GitRole.HOOK and name.endswith(b".sample")):
                yield role

    def _roles_below(self, directory: Ino, path: tuple[bytes, ...]) -> Iterator[GitRole]:
        if path in _ROLES and self.is_git_directory(directory):
            yield _ROLES[path]
        for link in self._links(directory) if path in _PARTIAL_PATHS else ():
            yield from self._roles_below(link.parent, (*path, link.name))

    def _is_gits_own(self, link: Link) -> bool:
        above, seen = [link.parent], {link.parent}
        for directory in above:
            above += (new := {each.parent for each in self._links(directory)} - seen)
            seen |= new
        return link.name == DOT_GIT or any(map(self.is_git_directory, above))
