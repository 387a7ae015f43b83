"""Fetches a tree's outline, which is the tree's own nodes without the files' content.

A deep outline adds where each file's blocks are, and symlinks and xattrs. With it a device can list and move anything,
and change part of any file, with no network.
"""

import enum
from collections.abc import Iterable, Iterator
from contextlib import suppress

from oceanfs.blocks.names import Bguid, MissingBlock, Ref, name_in
from oceanfs.btree.nodes import NodeStore, Value
from oceanfs.btree.tree import Tree
from oceanfs.runtime.remaining_work import yield_at_times
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.volume.inode import ContentForm, Inode
from oceanfs.volume.keys import PREFIX_BYTES, KeyKind

STEP_NODES = 32
MAX_REMEMBERED_NODES = 500_000


class _BlockKind(enum.Enum):
    VOLUME_NODE = enum.auto()
    EXTENT_NODE = enum.auto()
    TERMINAL = enum.auto()


class OutlineFetcher:
    """Fetches and lists the outlines of trees, and remembers which parts are here already."""

    def __init__(self, node_store: NodeStore, fetcher: Fetcher, *, deep: bool) -> None:
        self._node_store, self._fetcher, self._deep = node_store, fetcher, deep
        self._store = node_store.store
        self._complete: set[Bguid] = set()
        """The nodes whose outline is here. On a lazy device no node is whole, so each walk would visit them all."""
        self._sweeps = self._store.sweeps

    async def fetch(self, tree: Tree, *, urgent: bool) -> None:
        """Fetches the outline a level at a time. It costs only what is new since the last call."""
        store = self._store
        if self._sweeps != store.sweeps or len(self._complete) > MAX_REMEMBERED_NODES:
            self._sweeps, self._complete = store.sweeps, set()
        complete, visited, level = self._complete, set[Bguid](), {tree.root: _BlockKind.VOLUME_NODE}
        while level := {
            ref: kind
            for ref, kind in level.items()
            if (name := name_in(ref)) not in complete and name not in visited and not store.is_whole(name)
        }:
            visited.update(map(name_in, level))
            await self._fetcher.fetch_nodes(list(map(name_in, level)), urgent=urgent)
            nodes, level = [(ref, kind) for ref, kind in level.items() if kind is not _BlockKind.TERMINAL], {}
            for place, (ref, kind) in enumerate(nodes, 1):
                level |= await self._fetcher.retrying(self._below, ref, kind)
                await yield_at_times(place, STEP_NODES)
        complete |= visited

    def collect(self, roots: Iterable[Ref], found: set[Bguid]) -> Iterator[None]:
        """Adds the outline's blocks to `found`, yielding now and then. It does not go below a known or absent one."""
        stack = [(root, _BlockKind.VOLUME_NODE) for root in roots if root]
        while stack:
            ref, kind = stack.pop()
            if name_in(ref) not in found:
                found.add(name_in(ref))
                if kind is not _BlockKind.TERMINAL:
                    with suppress(MissingBlock):
                        stack += self._below(ref, kind).items()
                if len(found) % STEP_NODES == 0:
                    yield

    def _below(self, ref: Ref, kind: _BlockKind) -> dict[Ref, _BlockKind]:
        node, has_leaves_to_read = self._node_store.load(ref), self._deep and kind is _BlockKind.VOLUME_NODE
        if node.level > 0:
            return dict.fromkeys(node.refs, kind if node.level > 1 or has_leaves_to_read else _BlockKind.TERMINAL)
        below: dict[Ref, _BlockKind] = {}
        for key, data, child in zip(node.keys, node.data, node.refs, strict=True) if has_leaves_to_read else ():
            if child and key[PREFIX_BYTES - 1] == KeyKind.XATTR:
                below[child] = _BlockKind.TERMINAL
            elif child and key[PREFIX_BYTES - 1] == KeyKind.INODE:
                inode = Inode.from_value(Value(data, child))
                if inode.content.form == ContentForm.EXTENTS:
                    below[child] = _BlockKind.EXTENT_NODE
                elif not inode.is_file:
                    below[child] = _BlockKind.TERMINAL
        return below
