"""Finds what a path names, in the present and under `.snapshots`. No symlink leads above the path's top.

A shared directory is the root of its nested folder, so the copy that the parent hides there is never reached. Guests
write in a nested folder, so no symlink leads out of one.
"""

import errno
import re
import stat
import unicodedata
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import Literal, NamedTuple

from oceanfs.errors import NotLocal
from oceanfs.filesystem.by_path.folder_nodes import NOT_RUNNING, AnyNode, FolderNodes
from oceanfs.filesystem.nodes import SnapshotsNode
from oceanfs.volume.inode import MAX_NAME_BYTES, ROOT, SNAPSHOTS, FsError, Ino, Inode, Link

MAX_SYMLINKS = 40
MAX_TARGET_BYTES = 4096
MAX_COMPARED_NAMES = 2000
"""A name that is stored partly composed is found among this many that begin alike."""


class PathPlace(NamedTuple):
    """A name in a directory, and what has it, if anything does."""

    above: "PathPlace | None"
    name: bytes
    folder: FolderNodes
    """The folder that `node` is in."""
    node: AnyNode | None
    inode: Inode | None
    path: bytes
    """From the top, with no symlinks."""
    trail: frozenset[tuple[FolderNodes, AnyNode]]
    """The directories that were passed on the way here."""
    has_past: bool
    """Whether `.snapshots` can be reached from here."""
    is_aliased: bool = False
    """Whether a symlink was followed on the way here."""
    is_absent: bool = False
    """Whether it is a shared directory whose folder is not running. It is listed, and cannot be entered."""

    @property
    def is_directory(self) -> bool:
        return self.inode is not None and self.inode.is_directory

    @property
    def is_file(self) -> bool:
        return self.inode is not None and self.inode.is_file

    @property
    def is_symlink(self) -> bool:
        return self.inode is not None and stat.S_ISLNK(self.inode.mode)

    @property
    def name_folder(self) -> FolderNodes:
        """The folder that the name is in."""
        return (self.above or self).folder

    @property
    def is_shared(self) -> bool:
        """Whether it is a shared directory, though this device may still show the parent's content there."""
        is_recorded = isinstance(self.node, int) and self.is_directory and self.folder.has_guests(self.node)
        return is_recorded or self.is_absent or self.folder is not self.name_folder

    @property
    def ino(self) -> Ino:
        """The inode in the working copy, for a change."""
        if not isinstance(self.node, int):
            raise FsError(errno.ENOENT if self.node is None else errno.EROFS)
        return self.node

    @property
    def link(self) -> Link:
        """The name in the working copy, for a change."""
        if self.above is None or self.name == SNAPSHOTS:
            raise FsError(errno.EBUSY if self.above is None else errno.EROFS)
        return Link(self.above.ino, self.name)

    def is_within(self, other: "PathPlace") -> bool:
        return not other.path or (self.path + b"/").startswith(other.path + b"/")


def in_form(form: Literal["NFC", "NFD"], name: bytes) -> bytes:
    return unicodedata.normalize(form, name.decode(errors="surrogateescape")).encode(errors="surrogateescape")


class Places:
    """Looks up names and lists directories. Like the volume, it raises `MissingBlock` and never waits."""

    def __init__(self, top: FolderNodes) -> None:
        self._top = top

    def root(self) -> PathPlace:
        return PathPlace(None, b"", self._top, ROOT, self._top.inode(ROOT), b"", frozenset(), True)

    def confined_to(self, place: PathPlace) -> PathPlace:
        """Returns a top from which only the present of this file or directory can be reached."""
        return place._replace(above=None, path=b"", trail=frozenset(), has_past=False)

    def find(self, path: bytes, top: PathPlace | None = None) -> PathPlace:
        """Follows the symlinks on the way, but not one at the end. Raises ENOTDIR if there is no such way."""
        place = top or self.root()
        for name in filter(None, path.split(b"/")):
            if (directory := self.followed(place)) is None or not directory.is_directory:
                raise FsError(errno.ENOTDIR)
            place = self._child(directory, name)
        return place

    def find_exactly(self, path: bytes) -> PathPlace | None:
        """Follows no symlink, and takes each name as it is spelled."""
        place = self.root()
        for name in filter(None, path.split(b"/")):
            if not place.is_directory:
                return None
            place = self.exactly(place, name)
        return None if place.node is None else place

    def exactly(self, directory: PathPlace, name: bytes) -> PathPlace:
        """Looks up a name in no other Unicode form."""
        return self._placed(directory, name, self._lookup(directory, name))

    def followed(self, place: PathPlace) -> PathPlace | None:
        """Returns the file or directory that is at a place, or that a symlink there leads to."""
        found: PathPlace | None = place
        if place.is_symlink and (found := self._target_of(place)) is not None:
            found = found._replace(trail=found.trail | place.trail, is_aliased=True)
        return found if found is not None and (found.is_file or found.is_directory) else None

    def children(self, directory: PathPlace, after: bytes = b"") -> Iterator[PathPlace]:
        return (self._placed(directory, name, node) for name, node in self._entries(directory, after))

    def whole(self, place: PathPlace) -> Inode:
        """Returns an inode with all that was written to it, unless a program is in the middle of rewriting it."""
        assert place.inode is not None
        if not (place.is_file and isinstance(place.node, int)):
            return place.inode
        return place.folder.whole_file(place.node, place.name)

    def _target_of(self, place: PathPlace) -> PathPlace | None:
        names: list[bytes] = []
        symlinks = 0
        while place.is_symlink or names:
            if place.inode is not None and place.is_symlink:
                target = place.folder.read(place.inode.content, 0, MAX_TARGET_BYTES)
                if (symlinks := symlinks + 1) > MAX_SYMLINKS or target.startswith(b"/") or place.above is None:
                    return None
                place, names = place.above, [*names, *reversed(target.split(b"/"))]
            elif not place.is_directory:
                return None
            elif (name := names.pop()) == b"..":
                if place.above is None or place.is_shared or isinstance(place.above.node, SnapshotsNode):
                    return None
                place = place.above
            elif name not in (b"", b"."):
                place = self.exactly(place, name)
        return place

    def _child(self, directory: PathPlace, name: bytes) -> PathPlace:
        if name in (b".", b".."):
            raise FsError(errno.EINVAL)
        if (node := self._lookup(directory, name)) is None and not name.isascii():
            name, node = self._equivalent(directory, name) or (name, None)
        return self._placed(directory, name, node)

    def _equivalent(self, directory: PathPlace, name: bytes) -> tuple[bytes, AnyNode] | None:
        """Finds the same name in another Unicode form."""
        composed, decomposed = in_form("NFC", name), in_form("NFD", name)
        for form in {composed: None, decomposed: None}:
            if form != name and (node := self._lookup(directory, form)) is not None:
                return form, node
        if composed == decomposed:
            return None
        start = re.split(rb"[\x80-\xff]", decomposed)[0][:-1]
        alike = takewhile(lambda each: each[0].startswith(start), self._entries(directory, start))
        return next((each for each in islice(alike, MAX_COMPARED_NAMES) if in_form("NFC", each[0]) == composed), None)

    def _lookup(self, directory: PathPlace, name: bytes) -> AnyNode | None:
        if len(name) > MAX_NAME_BYTES or directory.node is None:
            return None
        _require_running(directory)
        if name == SNAPSHOTS and isinstance(directory.node, int):
            return SnapshotsNode(directory.node) if directory.has_past else None
        return directory.folder.lookup(directory.node, name)

    def _entries(self, directory: PathPlace, after: bytes) -> Iterator[tuple[bytes, AnyNode]]:
        assert directory.node is not None
        _require_running(directory)
        return directory.folder.entries(directory.node, after)

    def _placed(self, directory: PathPlace, name: bytes, node: AnyNode | None) -> PathPlace:
        assert directory.node is not None
        folder, trail = directory.folder, directory.trail | {(directory.folder, directory.node)}
        is_absent = isinstance(node, int) and folder.is_covered(node)
        if is_absent and isinstance(node, int) and (nested := folder.nested_at(node)) is not None:
            folder, node, is_absent = nested, ROOT, False
        inode = None if node is None else folder.inode(node)
        path = directory.path + b"/" + name if directory.path else name
        return PathPlace(
            directory, name, folder, node, inode, path, trail, directory.has_past, directory.is_aliased, is_absent
        )


def _require_running(directory: PathPlace) -> None:
    if directory.is_absent:
        raise NotLocal(NOT_RUNNING)
