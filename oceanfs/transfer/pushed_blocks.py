"""Keeps the blocks that a peer has pushed off the disk until they are known to be needed."""

from collections.abc import Iterable, Sequence

from oceanfs.blocks.names import Bguid, name_for
from oceanfs.blocks.sealing import children_of
from oceanfs.blocks.store import Store
from oceanfs.dissemination.lease import MAX_PUSH_BYTES
from oceanfs.transfer.root_deltas import MAX_PUSHED_BLOCKS

KEPT_PUSHES = 2
"""A candidate may come too late for its election. Its merges return in the next, and are not pushed again."""


class PushedBlocks:
    """One peer's pushed blocks. They wait in memory until a checked commit, update or candidate leads to them."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._blocks: dict[Bguid, bytes] = {}

    def take(self, pushed: Sequence[bytes]) -> None:
        blocks, fresh = self._blocks, {name_for(stored): stored for stored in pushed[:MAX_PUSHED_BLOCKS]}
        for name in fresh:
            blocks.pop(name, None)
        blocks |= fresh
        size_bytes = sum(map(len, blocks.values()))
        while size_bytes > KEPT_PUSHES * MAX_PUSH_BYTES or len(blocks) > KEPT_PUSHES * MAX_PUSHED_BLOCKS:
            size_bytes -= len(blocks.pop(next(iter(blocks))))

    def keep_below(self, roots: Iterable[Bguid]) -> None:
        store, names, reached = self._store, list(roots), list[tuple[Bguid, bytes]]()
        for name in names:
            if (stored := self._blocks.pop(name, None)) is not None:
                reached.append((name, stored))
                names += children_of(stored)
        for name, stored in reversed(reached):
            if not store.has(name) and store.space.has_room_for_others:
                store.add_block(name, stored)
