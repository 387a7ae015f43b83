"""The tentative updates, applied one after another on top of the newest version."""

import logging
from collections.abc import Container
from contextlib import suppress

from oceanfs.blocks.cache import Cache
from oceanfs.blocks.names import Bguid, Ref, SealedRoot, name_in
from oceanfs.btree.nodes import Forest
from oceanfs.btree.tree import Tree
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.update import Update, work_of
from oceanfs.history.version import Verdict
from oceanfs.keys.signed import Digest, Signed
from oceanfs.merge.origin import Origin
from oceanfs.merge.three_way import Merging, merging
from oceanfs.replica.committing.guards import Guard
from oceanfs.replica.committing.ledger import Ledger
from oceanfs.volume.evaluation import deciding

log = logging.getLogger(__name__)

REMEMBERED_MERGES = 8192
STEP_PIECES = 16
MAX_UNFINISHED = 3
"""The view's merge, a proposal's and an audit's."""


class Applier:
    """Applies one update to one tree, in steps. Every device gets the same result."""

    def __init__(self, ledger: Ledger, forest: Forest, lost: Container[Bguid]) -> None:
        self._ledger, self._forest, self._lost = ledger, forest, lost
        self.forget()

    def tree_at(self, root: SealedRoot) -> Tree:
        return Tree(self._forest, root.open(self._forest.vault.secret))

    def forget(self) -> None:
        self._key_epoch = self._ledger.roster.key_epoch
        self._results: Cache[tuple[Ref, Digest], Tree] = Cache(REMEMBERED_MERGES)
        self._unfinished: dict[tuple[Ref, Digest], Merging] = {}
        self.verdicts: Cache[tuple[Ref, Digest], Verdict] = Cache(REMEMBERED_MERGES)
        """Beside the results of transactions."""

    def passes(self, update: Signed[Update], current: Tree) -> bool:
        """Whether its guard, if it has one, holds."""
        with suppress(Malformed):
            return not update.body.guard or Guard.revealed(update.body.guard, self._forest.vault.secret).holds(current)
        return False

    def known_result(self, update: Signed[Update], current: Tree) -> Tree | None:
        if self._key_epoch != self._ledger.roster.key_epoch:
            self.forget()
        if update.body.before.name == name_in(current.root) and not update.body.guard:
            with suppress(Malformed):
                return self.tree_at(update.body.after)
        return self._results.get((current.root, update.id))

    def work_on(self, update: Signed[Update], current: Tree) -> None:
        """One step toward a known result."""
        key = current.root, update.id
        steps = self._unfinished.pop(key) if key in self._unfinished else self._applying(update, current)
        try:
            for _ in range(STEP_PIECES):
                next(steps)
        except StopIteration as finished:
            self._results.put(key, finished.value, 1)
        except Malformed as error:  # a writer signed it, and it must not stop all the others
            log.warning("an update by %s is left out: %s", self._ledger.roster.name_of(update.body.writer), error)
            self._results.put(key, current, 1)
        else:
            self._unfinished = dict([*self._unfinished.items(), (key, steps)][-MAX_UNFINISHED:])

    def _applying(self, update: Signed[Update], current: Tree) -> Merging:
        made = update.body
        guard = Guard.revealed(made.guard, self._forest.vault.secret) if made.guard else None
        if guard is not None and guard.transaction is not None:
            payloads, key = self.tree_at(made.after), (current.root, update.id)
            tree, verdict = yield from deciding(
                guard.transaction, payloads, current, update.id, made.time_ns, self._lost
            )
            self.verdicts.put(key, verdict, 1)
            return tree
        origin = Origin(self._ledger.roster.name_of(made.writer), work_of(update))
        tree = yield from merging(self.tree_at(made.before), self.tree_at(made.after), current, origin, self._lost)
        return tree if guard is None else guard.swapped(tree)


class Stack:
    """The view and proposals each have one, so what a device shows is what it would commit, less guarded updates."""

    def __init__(
        self, ledger: Ledger, forest: Forest, applier: Applier | None = None, *, guarded: bool = False
    ) -> None:
        self._ledger, self._guarded = ledger, guarded
        self._applier = applier or Applier(ledger, forest, ())
        self._order: list[Signed[Update]] | None = None
        self._trees: list[Tree] = []
        self._done: set[Digest] = set()
        self.aborted: set[Digest] = set()
        self.verdicts: dict[Digest, Verdict] = {}

    def tree_at(self, root: SealedRoot) -> Tree:
        return self._applier.tree_at(root)

    def trees(self) -> list[Tree]:
        """The newest version's tree, then the result of each ready update so far applied."""
        if self._order is not self._ledger.pending.ready:
            self._trees = [self.tree_at(self._ledger.tip.version.body.root)]
            self._order, self._done, self.aborted, self.verdicts = self._ledger.pending.ready, set(), set(), {}
        return self._trees

    def advance(self, limit: int | None = None) -> bool:
        """Applies updates, up to one step of a merge. False when all, or `limit`, are applied."""
        if not self.needs_merge(limit):
            return False
        self._applier.work_on(self._ledger.pending.ready[len(self._trees) - 1], self._trees[-1])
        return True

    def needs_merge(self, limit: int | None = None) -> bool:
        """Applies updates until one needs a merge, which is left undone. False when all, or `limit`, are applied."""
        trees, ready = self.trees(), self._ledger.pending.ready
        while len(trees) <= min(len(ready), limit or len(ready)):
            update, current = ready[len(trees) - 1], trees[-1]
            work = work_of(update)
            if work in self._done or self._ledger.chain.has_work(work) or (update.body.guard and not self._guarded):
                trees.append(current)
            elif not self._applier.passes(update, current):
                trees.append(current)
                self.aborted.add(update.id)
            elif (result := self._applier.known_result(update, current)) is not None:
                trees.append(result)
                if update.body.guard and (verdict := self._applier.verdicts.get((current.root, update.id))):
                    self.verdicts[update.id] = verdict
                    self.aborted |= {update.id} if verdict.aborts else set()
            else:
                return True
            self._done.add(work)
        return False

    def top(self) -> Tree:
        while self.advance():
            pass
        return self._trees[-1]
