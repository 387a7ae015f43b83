"""Shares the files that git tracks although a `.gitignore` matches them, as after `git add -f` or a checkout.

Git writes a file before it lists it in the index, so such a file begins as a local one.
"""

import errno
import io
import posixpath
from collections.abc import Iterator
from contextlib import suppress

from oceanfs.volume.files import Files
from oceanfs.volume.inode import MAX_FILE_BYTES, FsError, Ino, InodeNumbers, Link
from oceanfs.volume.layers import HOME, Layers, is_local
from oceanfs.volume.names import Names
from oceanfs.volume.records import Records
from oceanfs.volume.strays import Strays
from oceanfs.volume.units.repository import DOT_GIT

INDEX = b"index"


class UnreadableIndex(Exception):
    pass


def paths_in(index: bytes) -> Iterator[bytes]:
    from dulwich.index import read_index  # slow to import, and few volumes need it

    try:
        for entry in read_index(io.BytesIO(index)):
            yield entry.name
    except Exception as error:  # dulwich raises whatever a wrong byte leads to
        raise UnreadableIndex(str(error)) from error


class Tracked:
    def __init__(self, layers: Layers, files: Files, names: Names, strays: Strays, numbers: InodeNumbers) -> None:
        self._layers, self._files, self._names, self._strays, self._numbers = layers, files, names, strays, numbers

    def read(self, directory: Ino, name: bytes) -> bytes:
        """One of git's files. Empty if there is none."""
        ino = self._layers.shared.entry(directory, name)
        return self._files.read(ino, 0, MAX_FILE_BYTES) if ino and self._layers.shared[ino].is_file else b""

    def working_tree_of(self, git_directory: Ino) -> Ino | None:
        """Beside it, or where it says for a submodule or a linked worktree."""
        from dulwich.config import ConfigFile

        shared = self._layers.shared
        if (link := shared.first_link(git_directory)) is not None and link.name == DOT_GIT:
            return link.parent
        path = self.read(git_directory, b"gitdir").rstrip(b"\n").removesuffix(b"/" + DOT_GIT)
        with suppress(KeyError, ValueError):
            path = path or ConfigFile.from_file(io.BytesIO(self.read(git_directory, b"config"))).get("core", "worktree")
        return _working_tree_at(shared, posixpath.join(shared.path_of(git_directory), path)) if path else None

    def share(self, top: Ino, paths: list[bytes]) -> None:
        """Those of the paths from `top` that are local, unless a device's or the volume's pattern says so."""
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
        if scope.excluding(name, is_directory=layers.inode(ino).is_directory):
            return
        parent = top
        for step in above:
            parent = self._shared_directory(Link(parent, step))
        if is_local(ino):
            self._names.share(Link(parent, name))
            if (inner := self._git_directory_of(layers.shared.entry(parent, name))) is not None:
                self._names.on_rename(Link(inner, INDEX))  # a submodule, which tracks files of its own

    def _git_directory_of(self, top: Ino | None) -> Ino | None:
        shared = self._layers.shared
        if top is None or (ino := shared.entry(top, DOT_GIT)) is None:
            return None
        path = self.read(top, DOT_GIT).removeprefix(b"gitdir: ").rstrip(b"\n")
        return shared.find(posixpath.normpath(posixpath.join(shared.path_of(top), path))) if path else ino

    def _shared_directory(self, link: Link) -> Ino:
        """Makes the directory itself a shared one. What is in it stays local."""
        layers = self._layers
        if (ino := layers.local.entry(*link)) is not None and layers.shared.entry(*link) is None:
            with layers.change():
                layers.shared.copy_inode(twin := self._numbers.take(), layers.local, ino)
                layers.shared.set_xattr(twin, HOME, None)
                layers.shared.link(twin, link)
        self._strays.unite(link)
        if (shown := layers.lookup(*link)) is None or is_local(shown):
            raise FsError(errno.ENOTDIR)
        return shown


def _working_tree_at(records: Records, path: bytes) -> Ino | None:
    """An absolute path begins with some device's mountpoint, so its longest end that has a `.git` is taken."""
    names = posixpath.normpath(path).split(b"/")
    for start in range(len(names) if path.startswith(b"/") else 1):
        if (ino := records.find(b"/".join(names[start:]))) is not None and records.entry(ino, DOT_GIT) is not None:
            return ino
    return None
