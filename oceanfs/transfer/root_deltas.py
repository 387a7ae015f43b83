"""Finds the blocks that a new root adds to an old one. Pushed with a change, they save a round trip for each level."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from oceanfs.blocks.cache import Cache
from oceanfs.blocks.names import Bguid, MissingBlock, SealedRoot, name_in
from oceanfs.blocks.sealing import children_of
from oceanfs.blocks.store import Store
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.dissemination.lease import MAX_PUSH_BYTES
from oceanfs.encoding.shapes import Malformed
from oceanfs.volume.changes import InodeChange, inode_changes
from oceanfs.volume.records import Records

MAX_PUSHED_BLOCKS = 128
MAX_CHANGES = 64
"""A change to more inodes than this is taken to touch every subtree."""

RootChange = tuple[SealedRoot, SealedRoot]
Blockset = dict[Bguid, bytes]


@dataclass(frozen=True, slots=True)
class _ChangedInode:
    content: Bguid | None
    within: frozenset[int]
    """The inode and all the directories above it, before and after the change."""


class RootDeltas:
    """Picks the blocks to push with a change of root, up to the size of one push."""

    def __init__(self, store: Store, node_store: NodeStore | None) -> None:
        self._store, self._node_store = store, node_store
        self._found: Cache[tuple[Bguid, Bguid, frozenset[Bguid]], Blockset] = Cache(8 * MAX_PUSH_BYTES)

    def whole(self, steps: Iterable[RootChange]) -> tuple[bytes, ...]:
        return _bounded(self._between(old.name, new.name, frozenset()) for old, new in steps)

    def within(self, step: RootChange, subtrees: Iterable[int]) -> tuple[bytes, ...]:
        """Returns the new tree nodes, and the new content in those subtrees; or nothing if that is not known here."""
        if (inodes := self._changed_inodes(step)) is None:
            return ()
        others = frozenset(each.content for each in inodes if each.content and each.within.isdisjoint(subtrees))
        return _bounded([self._between(step[0].name, step[1].name, others)])

    def may_touch(self, step: RootChange, subtrees: Iterable[int]) -> bool:
        inodes = self._changed_inodes(step)
        return inodes is None or any(not each.within.isdisjoint(subtrees) for each in inodes)

    def _changed_inodes(self, step: RootChange) -> list[_ChangedInode] | None:
        if (node_store := self._node_store) is None:
            return None
        with suppress(MissingBlock, Malformed):
            old, new = (Tree.opened(node_store, root) for root in step)
            if len(changes := list(islice(inode_changes(old, new), MAX_CHANGES + 1))) <= MAX_CHANGES:
                return [_changed_inode(change, Records(old), Records(new)) for change in changes]
        return None

    def _between(self, old: Bguid, new: Bguid, skipped: frozenset[Bguid]) -> Blockset:
        """Compares the two trees level by level, which needs no key. A block that changed level may be included."""
        if (found := self._found.get(key := (old, new, skipped))) is not None:
            return found
        found, known, olds, news, size_bytes, is_whole = {}, {old, *skipped}, [old], [new], 0, True
        while news := [name for name in dict.fromkeys(news) if name not in known]:
            below: list[Bguid] = []
            for name in news:
                if len(found) >= MAX_PUSHED_BLOCKS or size_bytes >= MAX_PUSH_BYTES:
                    below = []
                    break
                try:
                    found[name] = self._store.read_block(name)
                except MissingBlock:
                    is_whole = False
                    continue
                size_bytes += len(found[name])
                below += children_of(found[name])
            former = self._children(olds) if below else None
            if former is None:  # Below here, new blocks cannot be told from old ones.
                break
            known.update(news, former)
            olds, news = list(set(former).difference(below)), below
        if is_whole:
            self._found.put(key, found, size_bytes + 1)
        return found

    def _children(self, names: list[Bguid]) -> list[Bguid] | None:
        with suppress(MissingBlock):
            if len(names) <= MAX_PUSHED_BLOCKS:
                return [child for name in names for child in children_of(self._store.read_block(name))]
        return None


def _changed_inode(change: InodeChange, *trees: Records) -> _ChangedInode:
    within: set[int] = {change.ino}
    for records in trees:
        for link in records.links(change.ino):
            within.update([link.parent], (step.parent for step in records.ancestry(link.parent)))
    within.update(inode.lineage for inode in (change.old, change.new) if inode and inode.lineage)
    content = change.new.content.ref if change.new else None
    return _ChangedInode(name_in(content) if content else None, frozenset(within))


def _bounded(parts: Iterable[Blockset]) -> tuple[bytes, ...]:
    blocks: Blockset = {}
    size_bytes = 0
    for name, stored in (block for part in parts for block in part.items()):
        if name not in blocks:
            if (size_bytes := size_bytes + len(stored)) > MAX_PUSH_BYTES or len(blocks) >= MAX_PUSHED_BLOCKS:
                break
            blocks[name] = stored
    return tuple(blocks.values())
