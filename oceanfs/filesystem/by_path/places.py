"""Finds what a path names, in the present and under `.snapshots`. No symlink leads above the path's top."""

import errno
import re
import stat
import unicodedata
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import Literal, NamedTuple

from oceanfs.filesystem.nodes import PastNode, SnapshotsNode, Virtual
from oceanfs.filesystem.past_trees import PastTrees
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import MAX_NAME_BYTES, ROOT, FsError, Ino, Inode, Link
from oceanfs.volume.names import SNAPSHOTS
from oceanfs.volume.records import Records
from oceanfs.volume.units.plain import is_log_name
from oceanfs.workspace.workspace import Workspace

MAX_SYMLINKS = 40
MAX_TARGET_BYTES = 4096
MAX_COMPARED_NAMES = 2000
"""A name that is stored partly composed is found among this many that begin alike."""

AnyNode = Ino | Virtual


class PathPlace(NamedTuple):
    """A name in a directory, and what has it, if anything does."""

    above: "PathPlace | None"
    name: bytes
    node: AnyNode | None
    inode: Inode | None
    path: bytes
    """From the top, with no symlinks."""
    trail: frozenset[AnyNode]
    """The directories that were passed on the way here."""
    has_past: bool
    """Whether `.snapshots` can be reached from here."""
    is_aliased: bool = False
    """Whether a symlink was followed on the way here."""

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

    def __init__(self, workspace: Workspace) -> None:
        self._node_store, self._working = workspace.node_store, workspace.working
        self._layers, self.past = workspace.working.layers, PastTrees(workspace)

    def root(self) -> PathPlace:
        return PathPlace(None, b"", ROOT, self._working.stat(ROOT), b"", frozenset(), True)

    def confined_to(self, ino: Ino, name: bytes) -> PathPlace:
        """Returns a top from which only the present of this file or directory can be reached."""
        return PathPlace(None, name, ino, self._working.stat(ino), b"", frozenset(), False)

    def find(self, path: bytes, top: PathPlace | None = None) -> PathPlace:
        """Follows the symlinks on the way, but not one at the end. Raises ENOTDIR if there is no such way."""
        place = top or self.root()
        for name in filter(None, path.split(b"/")):
            if (directory := self.followed(place)) is None or not directory.is_directory:
                raise FsError(errno.ENOTDIR)
            place = self._child(directory, name)
        return place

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
        return (self._placed(directory, name, node) for name, node in self._entries(directory.node, after))

    def whole(self, place: PathPlace) -> Inode:
        """Returns an inode with all that was written to it, unless a program is in the middle of rewriting it."""
        assert place.inode is not None
        if not (place.is_file and isinstance(place.node, int)):
            return place.inode
        files = self._working.files
        if (whole := files.in_progress.last_whole(place.node)) is not None and not is_log_name(place.name):
            return whole
        files.flush(place.node)
        return self._working.stat(place.node)

    def home(self, place: PathPlace) -> tuple[Records, Ino]:
        """Finds where a place's extended attributes are."""
        if isinstance(node := place.node, PastNode):
            return self.past.records(node), node.ino
        ino = node.directory if isinstance(node, SnapshotsNode) else place.ino
        return self._layers.tree_of(ino), ino

    def _target_of(self, place: PathPlace) -> PathPlace | None:
        names: list[bytes] = []
        symlinks = 0
        while place.is_symlink or names:
            if place.inode is not None and place.is_symlink:
                target = read_content(self._node_store, place.inode.content, 0, MAX_TARGET_BYTES)
                if (symlinks := symlinks + 1) > MAX_SYMLINKS or target.startswith(b"/") or place.above is None:
                    return None
                place, names = place.above, [*names, *reversed(target.split(b"/"))]
            elif not place.is_directory:
                return None
            elif (name := names.pop()) == b"..":
                if place.above is None or isinstance(place.above.node, SnapshotsNode):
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
        alike = takewhile(lambda each: each[0].startswith(start), self._entries(directory.node, start))
        return next((each for each in islice(alike, MAX_COMPARED_NAMES) if in_form("NFC", each[0]) == composed), None)

    def _lookup(self, directory: PathPlace, name: bytes) -> AnyNode | None:
        if len(name) > MAX_NAME_BYTES or directory.node is None:
            return None
        if not isinstance(directory.node, int):
            return self.past.lookup(directory.node, name)
        if name == SNAPSHOTS:
            return SnapshotsNode(directory.node) if directory.has_past else None
        return self._layers.lookup(directory.node, name)

    def _entries(self, directory: AnyNode | None, after: bytes) -> Iterator[tuple[bytes, AnyNode]]:
        assert directory is not None
        if isinstance(directory, int):
            return self._layers.entries(directory, after)
        return self.past.entries(directory, after)

    def _placed(self, directory: PathPlace, name: bytes, node: AnyNode | None) -> PathPlace:
        assert directory.node is not None
        inode = None if node is None else self._working.stat(node) if isinstance(node, int) else self.past.inode(node)
        path = directory.path + b"/" + name if directory.path else name
        trail = directory.trail | {directory.node}
        return PathPlace(directory, name, node, inode, path, trail, directory.has_past, directory.is_aliased)
