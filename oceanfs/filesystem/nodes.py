"""Maps the kernel's node ids to what they stand for.

A node id is also the `st_ino` that programs see, so it is the inode's own number wherever possible. It is not when
the inode behind a node changes: a handle follows its content to a conflict copy, or a rename crosses between the
shared and the local tree. Everything under `.snapshots` gets numbers from a range of its own.

Each folder in a mount has a table, and every node belongs to one of them. The node of a directory that a nested folder
covers is counted by the parent's table, and lent to the nested folder's as its root.
"""

import errno
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count, filterfalse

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


class MountNodes:
    """Which table each node and each handle of one mount belongs to."""

    def __init__(self) -> None:
        self.owners: dict[int, NodeTable] = {}
        self.lenders: dict[int, NodeTable] = {}
        self.handles: dict[int, NodeTable] = {}
        self.handle_numbers = count(1)
        self.spare = filterfalse(self.owners.__contains__, count(FIRST_SPARE_NODE))

    def counter_of(self, node: int) -> "NodeTable":
        """Returns the table that counts a node's lookups."""
        return self.lenders.get(node) or self.owners.get(node) or self.owners[ROOT]


class NodeTable(InodeCache):
    """The nodes of one folder that the kernel knows, with how often it has looked each up."""

    def __init__(
        self,
        on_appeared: Callable[[Link], None],
        drop_entry: Callable[[int, bytes], None],
        shared: MountNodes | None = None,
    ) -> None:
        """The first table of a mount has the mount's root."""
        self._on_appeared, self._drop_entry = on_appeared, drop_entry
        self.shared = shared or MountNodes()
        self._owners, self._spare = self.shared.owners, self.shared.spare
        self._grafts: dict[Ino, NodeTable] = {}
        self._made_since_pruning = 0
        self._past_directories: dict[int, tuple[int, bytes]] = {}
        """The parent and name of each directory under `.snapshots`, oldest first."""
        self._lookups: dict[int, int] = {ROOT: 1} if self._owners.setdefault(ROOT, self) is self else {}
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
        if self._owners.get(node, self) is not self:  # A request that waited while its node went to another folder.
            raise FsError(errno.ESTALE)
        return self._stands_for(node)

    def _stands_for(self, node: int) -> Ino:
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
        if ino in self._nodes_of or ino in self._ino_of or (ino in self._owners and ino not in self._lookups):
            node = next(iter(self.nodes_of(ino)), None) or self._point(next(self._spare), ino)
        if node in self._lookups:
            self._lookups[node] += 1
        else:
            self._adopt(node, ino, 1)
        return node

    def is_root(self, node: int) -> bool:
        return self._stands_for(node) == ROOT

    def is_lent(self, node: int) -> bool:
        """Whether this table's node shows the root of a nested folder, which alone knows its attributes."""
        return self.shared.lenders.get(node) is self

    def graft(self, directory: Ino, nested: "NodeTable | None") -> None:
        """Has the directory's nodes, now and later, stand for the root of another table. None ends that."""
        earlier = self._grafts.pop(directory, None)
        for node in [node for node in self.shared.lenders if self._owners[node] is earlier]:
            self._recall(node)
        if nested is not None:
            self._grafts[directory] = nested
            for node in self.nodes_of(directory):
                self._lend(node, nested)

    def give(self, node: int, other: "NodeTable", ino: Ino) -> None:
        """Makes a node stand for an inode of another table from now on."""
        self._unpoint(node)
        self._first_ino_of.pop(node, None)
        if node != ino:
            other._point(node, ino)
        other._adopt(node, ino, self._lookups.pop(node))

    def _adopt(self, node: int, ino: Ino, lookups: int) -> None:
        self._lookups[node], self._owners[node] = lookups, self
        if ino in self._grafts:
            self._lend(node, self._grafts[ino])

    def _lend(self, node: int, nested: "NodeTable") -> None:
        self._recall(node)
        self.shared.lenders[node], self._owners[node] = self, nested
        nested._point(node, ROOT)

    def _recall(self, node: int) -> None:
        if self.shared.lenders.pop(node, None) is not None:
            self._owners[node]._unpoint(node)
            self._owners[node] = self

    def remember_virtual(self, virtual: Virtual) -> int:
        node = self._node_of_virtual.get(virtual)
        if node is None:
            node = self._node_of_virtual[virtual] = next(self._spare)
            self.virtual[node], self._owners[node] = virtual, self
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
        self._recall(node)
        self._owners.pop(node, None)
        if node in self.virtual:
            del self._node_of_virtual[self.virtual.pop(node)]
            self._past_directories.pop(node, None)
            return None
        ino = self._stands_for(node)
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
            if new in self._grafts:
                self._lend(node, self._grafts[new])

    def relocations(self) -> list[tuple[Ino, Ino]]:
        """Lists the inode that each relocated node stood for at first, with the one that it stands for now."""
        return [(first, self._stands_for(node)) for node, first in self._first_ino_of.items()]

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
