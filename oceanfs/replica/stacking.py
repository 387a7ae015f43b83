"""The tentative updates, applied one after another on top of the newest version."""

from collections.abc import Container

from oceanfs.blocks.cache import Cache
from oceanfs.blocks.names import Bguid, Ref, SealedRoot, name_in
from oceanfs.btree.nodes import Forest
from oceanfs.btree.tree import Tree
from oceanfs.history.update import Update
from oceanfs.keys.signed import Digest, Signed
from oceanfs.merge.origin import Origin
from oceanfs.merge.three_way import Merging, merging
from oceanfs.replica.ledger import Ledger

REMEMBERED_MERGES = 8192
STEP_PIECES = 64


class Stack:
    """Proposals and the view both read this, so what a device shows is what it would commit."""

    def __init__(self, ledger: Ledger, forest: Forest, lost: Container[Bguid] = ()) -> None:
        self._ledger, self._forest, self._lost = ledger, forest, lost
        self._unfinished: tuple[tuple[Ref, Digest], Merging] | None = None
        self._merges: Cache[tuple[Ref, Digest], Tree] = Cache(REMEMBERED_MERGES)
        self._order: list[Signed[Update]] | None = None
        self._trees: list[Tree] = []

    def tree_at(self, root: SealedRoot) -> Tree:
        return Tree(self._forest, root.open(self._forest.vault.secret))

    def trees(self) -> list[Tree]:
        """The newest version's tree, then the result of each ready update so far applied."""
        if self._order is not self._ledger.pending.ready:
            self._order = self._ledger.pending.ready
            self._trees = [self.tree_at(self._ledger.tip.version.body.root)]
        return self._trees

    def advance(self, limit: int | None = None) -> bool:
        """Applies updates, up to one step of a merge. False when all, or `limit`, are applied."""
        if not self.needs_merge(limit):
            return False
        self._merge_further(self._ledger.pending.ready[len(self._trees) - 1], self._trees[-1])
        return True

    def needs_merge(self, limit: int | None = None) -> bool:
        """Applies updates until one needs a merge, which is left undone. False when all, or `limit`, are applied."""
        trees, ready = self.trees(), self._ledger.pending.ready
        while len(trees) <= min(len(ready), limit or len(ready)):
            update, current = ready[len(trees) - 1], trees[-1]
            if update.body.before.name == name_in(current.root):
                trees.append(self.tree_at(update.body.after))
            elif (merged := self._merges.get((current.root, update.id))) is not None:
                trees.append(merged)
            else:
                return True
        return False

    def top(self) -> Tree:
        while self.advance():
            pass
        return self._trees[-1]

    def forget_merges(self) -> None:
        self._merges, self._unfinished = Cache(REMEMBERED_MERGES), None

    def _merge_further(self, update: Signed[Update], current: Tree) -> None:
        key, unfinished, self._unfinished = (current.root, update.id), self._unfinished, None
        if unfinished is None or unfinished[0] != key:
            origin = Origin(self._ledger.roster.name_of(update.body.writer), update.id)
            before, after = self.tree_at(update.body.before), self.tree_at(update.body.after)
            unfinished = key, merging(before, after, current, origin, self._lost)
        try:
            for _ in range(STEP_PIECES):
                next(unfinished[1])
        except StopIteration as finished:
            self._merges.put(key, finished.value, 1)
        else:
            self._unfinished = unfinished
