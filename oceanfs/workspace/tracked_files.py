"""Shares the files that git tracks although a `.gitignore` matches them, as after `git add -f` or a checkout.

A device's or the volume's pattern gives way only to a checkout; see `volume/checkouts.py`.
Git writes a file before it lists it in the index, so such a file begins as a local one.
"""

import errno
import posixpath
import time
from contextlib import suppress
from itertools import islice

from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.git.layout import MAIN
from oceanfs.merge.units.git.locations import work_tree_of
from oceanfs.merge.units.git.state import GitState
from oceanfs.volume.ignored_entries import IgnoredEntries
from oceanfs.volume.inode import FsError, Ino, InodeNumbers, Link
from oceanfs.volume.layers import ORIGINAL_NAME, Layers, is_local
from oceanfs.volume.names import Names
from oceanfs.volume.units.repository import DOT_GIT, INDEX

_MAX_PATH_BYTES = 4096


class TrackedFiles:
    """Reads git's index, and moves the local files that it lists into the shared tree."""

    def __init__(self, layers: Layers, names: Names, ignored: IgnoredEntries, numbers: InodeNumbers) -> None:
        self._layers, self._names, self._ignored, self._numbers = layers, names, ignored, numbers

    def listed_in(self, directory: Ino) -> tuple[Ino, list[bytes]] | None:
        """Returns the working tree that the index in this directory is for, and the paths that the index lists."""
        shared = self._layers.shared
        above = list(islice(shared.ancestry(directory), 2))
        if len(above) == 2 and above[1].name == b"worktrees":
            state, checkout = GitState(Directory(shared, above[1].parent)), b"worktrees/" + above[0].name + b"/"
        else:
            state, checkout = GitState(Directory(shared, directory)), MAIN
        top = work_tree_of(state, checkout).top
        return None if top is None else (top, list(state.index(checkout).staged))

    def share(self, top: Ino, paths: list[bytes]) -> None:
        """Shares those paths below `top` that are local, unless a device's or the volume's pattern keeps them so."""
        layers, directories = self._layers, dict[bytes, Ino | None]()
        for path in paths:
            above, _, name = path.rpartition(b"/")
            if above not in directories:
                directories[above] = layers.find(above, top)
            if (parent := directories[above]) is not None and layers.local.entry(parent, name) is not None:
                with suppress(FsError):  # it has a hard link that must stay local, or a shared file is in the way
                    self._share(top, path)
                directories.clear()

    def _share(self, top: Ino, path: bytes) -> None:
        layers, (*above, name) = self._layers, path.split(b"/")
        ino, scope = layers.find(path, top), self._names.scope_of(top)
        if ino is None or layers.shared.find(path, top) is not None:
            return
        scope = scope.without_gitignore()._replace(follows_gitignore=False)
        for step in above:
            scope = scope.below(step, self._names.scopes.listing(None))
        if ino not in self._names.checkouts and scope.excluding(name, is_directory=layers.inode(ino).is_directory):
            return
        parent = top
        for step in above:
            parent = self._shared_directory(Link(parent, step))
        if is_local(ino):
            self._names.share(Link(parent, name))
            if (inner := self._git_directory_of(layers.shared.entry(parent, name))) is not None:
                self._names.note_new_name(Link(inner, INDEX), time.time_ns())  # A submodule tracks files of its own.

    def _git_directory_of(self, top: Ino | None) -> Ino | None:
        shared = self._layers.shared
        if top is None or (ino := shared.entry(top, DOT_GIT)) is None:
            return None
        path = Directory(shared, top).read(DOT_GIT, _MAX_PATH_BYTES).removeprefix(b"gitdir: ").rstrip(b"\n")
        return shared.find(posixpath.normpath(posixpath.join(shared.path_of(top), path))) if path else ino

    def _shared_directory(self, link: Link) -> Ino:
        """Makes the directory itself a shared one. What is in it stays local."""
        layers = self._layers
        if (ino := layers.local.entry(*link)) is not None and layers.shared.entry(*link) is None:
            with layers.change():
                layers.shared.copy_inode(twin := self._numbers.take(), layers.local, ino)
                layers.shared.set_xattr(twin, ORIGINAL_NAME, None)
                layers.shared.link(twin, link)
        self._ignored.unite(link)
        if (shown := layers.lookup(*link)) is None or is_local(shown):
            raise FsError(errno.ENOTDIR)
        return shown
