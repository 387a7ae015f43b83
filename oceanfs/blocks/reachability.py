"""Finds what roots reach by following blocks to their children, which takes no key."""

from collections.abc import Callable, Iterable

import trio

from oceanfs.blocks.names import Bguid, MissingBlock
from oceanfs.blocks.sealing import children_of
from oceanfs.blocks.store import Store

STEP_BLOCKS = 256


class MarkSet:
    """The blocks that some roots reach. Roots can be added at any time, and cost only what is new."""

    def __init__(self, store: Store, on_mark: Callable[[Bguid], None] | None = None) -> None:
        self._store, self._on_mark = store, on_mark
        self.marked: set[Bguid] = set()
        self.parents: set[Bguid] = set()
        """The marked blocks that are here and have children."""
        self._unread: set[Bguid] = set()
        """The marked blocks that were absent or damaged. They may have arrived by the next `add_at_once`."""
        self._stack: list[Bguid] = []

    @property
    def is_blind(self) -> bool:
        """Whether damage hides some of what the roots reach."""
        places = map(self._store.catalog.place, self._unread)
        return any(place is not None and place.has_children for place in places)

    async def add(self, roots: Iterable[Bguid]) -> None:
        for count, root in enumerate(roots):
            self._stack.append(root)
            while self._step() or count % 64 == 0:
                await trio.lowlevel.checkpoint()
                if not self._stack:
                    break

    def add_at_once(self, roots: Iterable[Bguid]) -> None:
        self.marked -= self._unread
        self._stack += [*roots, *self._unread]
        self._unread = set()
        while self._step():
            pass

    def _step(self) -> bool:
        for _ in range(STEP_BLOCKS):
            if not self._stack:
                return False
            if (name := self._stack.pop()) not in self.marked:
                self.marked.add(name)
                if self._on_mark is not None:
                    self._on_mark(name)
                try:
                    if children := _children(self._store, name):
                        self._stack += children
                        self.parents.add(name)
                except MissingBlock:
                    self._unread.add(name)
        return True


class DamageFinder:
    """Finds which blocks have something absent or damaged at or below them."""

    def __init__(self, store: Store, *, sparse: bool = False) -> None:
        """In a `sparse` store only a damaged block is lost. An absent one was never fetched, or was evicted."""
        self._store, self._sparse = store, sparse
        self.lost: set[Bguid] = set(store.catalog.damaged)
        """A block stays in this set even if it is healed meanwhile."""
        self.reached: set[Bguid] = set()
        """The lost blocks that some root needs."""
        self._verdicts: dict[Bguid, bool] = {}

    async def is_sound(self, root: Bguid) -> bool:
        stack: list[tuple[Bguid, list[Bguid], list[bool]]] = [(root, [root], [])]
        steps = 0
        while True:
            name, children, verdicts = stack[-1]
            if not children:
                if len(stack) == 1:
                    return all(verdicts)
                stack.pop()
                stack[-1][2].append(self._verdicts.setdefault(name, all(verdicts)))
            elif (child := children.pop()) in self._verdicts:
                verdicts.append(self._verdicts[child])
            elif (below := self._open(child)) is None:
                verdicts.append(False)
            elif below:
                stack.append((child, below, []))
            if (steps := steps + 1) % STEP_BLOCKS == 0:
                await trio.lowlevel.checkpoint()

    def _open(self, name: Bguid) -> list[Bguid] | None:
        try:
            if name not in self.lost:
                return _children(self._store, name)
        except MissingBlock:
            if self._sparse and name not in self._store.catalog.damaged:
                return []
            self.lost.add(name)
        self.reached.add(name)
        return None


def _children(store: Store, name: Bguid) -> list[Bguid]:
    place = store.catalog.place(name)
    if place is None and store.catalog.is_offloaded(name):
        return []
    return children_of(store.read_block(name)) if place is None or place.has_children else []
