"""Maps the kernel's node ids to what they stand for.

A node id is also the `st_ino` that programs see, so it is the inode's own number wherever possible. It is not when
the inode behind a node changes: a handle follows its content to a conflict copy, or a rename crosses between the
shared and the local tree. Everything under `.snapshots` gets numbers from a range of its own.
"""

import errno
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count

from oceanfs.blocks.names import Ref
from oceanfs.volume.files import InodeCache
from oceanfs.volume.inode import ROOT, FsError, Ino, Link

FIRST_SPARE_NODE = 1 << 62
MAX_PAST_NODES = 200_000
"""Past this many nodes under `.snapshots` the kernel is told to drop some. Unasked, it waits until memory is short."""


@dataclass(frozen=True, slots=True)
class SnapshotsNode:
    """The directory `DIR/.snapshots`, or else `DIR/.snapshots/@times`."""

    directory: Ino
    is_by_time: bool = False


@dataclass(frozen=True, slots=True)
class PastRoot:
    """The directory `DIR/.snapshots/SPELLING`. The kernel allows a directory one path, so each spelling has its own."""

    directory: Ino
    spelling: bytes
    root: Ref
    top: Ino
    time_ns: int


@dataclass(frozen=True, slots=True)
class PastNode:
    """An inode in a past state, as reached through one `PastRoot`."""

    state: PastRoot
    ino: Ino


Virtual = SnapshotsNode | PastNode


class NodeTable(InodeCache):
    """The nodes that the kernel knows, with how often it has looked each up."""

    def __init__(self, on_appeared: Callable[[Link], None], drop_entry: Callable[[int, bytes], None]) -> None:
        self._on_appeared, self._drop_entry = on_appeared, drop_entry
        self._made_since_pruning = 0
        self._past_directories: dict[int, tuple[int, bytes]] = {}
        """The parent and name of each directory under `.snapshots`, oldest first."""
        self._lookups: dict[int, int] = {ROOT: 1}
        self._spare = count(FIRST_SPARE_NODE)
        self._ino_of: dict[int, Ino] = {}
        self._nodes_of: dict[Ino, list[int]] = {}
        """This and `_ino_of` list only the nodes whose id is not their inode's number."""
        self._first_ino_of: dict[int, Ino] = {}
        """What each node that has been relocated stood for at first."""
        self.virtual: dict[int, Virtual] = {}
        self._node_of_virtual: dict[Virtual, int] = {}

    def ino(self, node: int) -> Ino:
        if node in self.virtual:
            raise FsError(errno.EROFS)
        return self._ino_of.get(node) or Ino(node)

    def nodes_of(self, ino: Ino) -> list[int]:
        own = [ino] if ino in self._lookups and ino not in self._ino_of else []
        return [*own, *self._nodes_of.get(ino, ())]

    def twins(self, among: Iterable[Ino]) -> list[int]:
        """Lists the nodes of those of these inodes that have several. The kernel caches each apart."""
        found = (self.nodes_of(ino) for ino in self._nodes_of.keys() & among)
        return [node for nodes in found if len(nodes) > 1 for node in nodes]

    def remember(self, ino: Ino) -> int:
        """Counts one lookup of an inode, and returns its node."""
        node: int = ino
        if ino in self._nodes_of or ino in self._ino_of:
            node = next(iter(self.nodes_of(ino)), None) or self._point(next(self._spare), ino)
        self._lookups[node] = self._lookups.get(node, 0) + 1
        return node

    def remember_virtual(self, virtual: Virtual) -> int:
        node = self._node_of_virtual.get(virtual)
        if node is None:
            node = self._node_of_virtual[virtual] = next(self._spare)
            self.virtual[node] = virtual
            self._made_since_pruning += 1
            if len(self.virtual) > MAX_PAST_NODES and self._made_since_pruning > MAX_PAST_NODES // 4:
                self._prune()
        self._lookups[node] = self._lookups.get(node, 0) + 1
        return node

    def forget(self, node: int, lookups: int) -> Ino | None:
        """Takes back lookups. If none is left, it returns the inode that the node stood for."""
        left = self._lookups.pop(node, 0) - lookups
        if left > 0:
            self._lookups[node] = left
            return None
        if node in self.virtual:
            del self._node_of_virtual[self.virtual.pop(node)]
            self._past_directories.pop(node, None)
            return None
        ino = self.ino(node)
        self._unpoint(node)
        self._first_ino_of.pop(node, None)
        return ino

    def holds(self, ino: Ino) -> bool:
        return ino in self._nodes_of or (ino in self._lookups and ino not in self._ino_of)

    def relocate(self, old: Ino, new: Ino) -> None:
        for node in self.nodes_of(old):
            self._first_ino_of.setdefault(node, old)
            self._unpoint(node)
            if node != new:
                self._point(node, new)

    def relocations(self) -> list[tuple[Ino, Ino]]:
        """Lists the inode that each relocated node stood for at first, with the one that it stands for now."""
        return [(first, self.ino(node)) for node, first in self._first_ino_of.items()]

    def spare_ino(self) -> Ino:
        """Returns a number that no inode and no node has."""
        return Ino(next(self._spare))

    def name_changed(self, link: Link) -> None:
        self._on_appeared(link)

    def note_past_directory(self, node: int, parent: int, name: bytes) -> None:
        self._past_directories.setdefault(node, (parent, name))

    def _prune(self) -> None:
        """Drops the older half of the directories. The kernel keeps what is open, and looks the rest up again."""
        self._made_since_pruning = 0
        for node in list(self._past_directories)[: (len(self._past_directories) + 1) // 2]:
            self._drop_entry(*self._past_directories.pop(node))

    def _point(self, node: int, ino: Ino) -> int:
        self._ino_of[node] = ino
        self._nodes_of.setdefault(ino, []).append(node)
        return node

    def _unpoint(self, node: int) -> None:
        if (ino := self._ino_of.pop(node, None)) is not None:
            self._nodes_of[ino].remove(node)
            if not self._nodes_of[ino]:
                del self._nodes_of[ino]
