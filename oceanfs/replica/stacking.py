"""The tentative updates, applied one after another on top of the newest version."""

from oceanfs.blocks.cache import Cache
from oceanfs.blocks.names import Ref, SealedRoot, name_in
from oceanfs.btree.nodes import Forest
from oceanfs.btree.tree import Tree
from oceanfs.history.update import Update
from oceanfs.keys.signed import Digest, Signed
from oceanfs.merge.origin import Origin
from oceanfs.merge.three_way import merge
from oceanfs.replica.ledger import Ledger

REMEMBERED_MERGES = 8192


class Stack:
    """Proposals and the view both read this, so what a device shows is what it would commit."""

    def __init__(self, ledger: Ledger, forest: Forest) -> None:
        self._ledger, self._forest = ledger, forest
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
        """Applies updates up to and including one that takes a merge. False when all, or `limit`, are applied."""
        trees, ready = self.trees(), self._ledger.pending.ready
        while len(trees) <= min(len(ready), limit or len(ready)):
            update, current = ready[len(trees) - 1], trees[-1]
            if update.body.before.name == name_in(current.root):
                trees.append(self.tree_at(update.body.after))
            elif (merged := self._merges.get((current.root, update.id))) is not None:
                trees.append(merged)
            else:
                trees.append(self._merge(update, current))
                return True
        return False

    def top(self) -> Tree:
        while self.advance():
            pass
        return self._trees[-1]

    def forget_merges(self) -> None:
        self._merges = Cache(REMEMBERED_MERGES)

    def _merge(self, update: Signed[Update], current: Tree) -> Tree:
        origin = Origin(self._ledger.roster.name_of(update.body.writer), update.id)
        merged = merge(self.tree_at(update.body.before), self.tree_at(update.body.after), current, origin)
        self._merges.put((current.root, update.id), merged, 1)
        return merged
