"""Applies the tentative updates, one after another, on top of the newest version."""

from oceanfs.btree.tree import Tree
from oceanfs.history.update import CounterRange, Update, work_of
from oceanfs.history.vector import Vector
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest, Signed
from oceanfs.ledger.ledger import Ledger
from oceanfs.workspace.applier import Applier, ApplyEffect, ApplyResult


class TentativeStack:
    """The trees that the ready updates give, in order.

    The view and the proposer each have one, so a device shows what it would commit, less guarded updates. An update
    that this device cannot read is passed over, with all that follow from it. They stay tentative.
    """

    def __init__(self, ledger: Ledger, applier: Applier, *, guarded: bool = False) -> None:
        self._ledger, self._applier, self._guarded = ledger, applier, guarded
        self._order: list[Signed[Update]] | None = None
        self._tip = ledger.tip
        self._trees: list[Tree] = []
        self._applied: list[tuple[Signed[Update], ApplyResult]] = []
        self._waiting: dict[Digest, Signed[Update]] = {}
        self._done: set[Digest] = set()
        self._redone: dict[DeviceId, list[CounterRange]] = {}
        self.vector = Vector()
        """The version vector of the last of `trees`."""

    def trees(self) -> list[Tree]:
        """Returns the newest version's tree, then the tree after each update so far applied or passed over."""
        if self._order is not self._ledger.pending.ready:
            tip, ready = self._ledger.tip, self._ledger.pending.ready
            base, committed = (
                Tree.opened(self._applier.node_store, tip.version.body.root),
                tip.number - self._tip.number,
            )
            if self._still_holds(committed, base):
                self._done.difference_update(work_of(update) for update, _ in self._applied[:committed])
                self._trees, self._applied = self._trees[committed:], self._applied[committed:]
            else:
                self._trees, self.vector = [base], tip.version.body.vector
                self._applied, self._waiting, self._done, self._redone = [], {}, set(), {}
            self._order, self._tip = ready, tip
        return self._trees

    def _still_holds(self, committed: int, base: Tree) -> bool:
        """Whether the new versions are just the first steps of this stack, and the rest follow as before.

        A backlog commits in many runs, and applying all that is left after each would take quadratic time.
        """
        if self._order is None or self._waiting or not 0 < committed < len(self._applied):
            return False
        rest = self._order[committed : len(self._applied)]
        return (
            self._trees[committed].root == base.root
            and self._tip.roster == self._ledger.roster
            and all(self._ledger.chain.is_applied(update.id) for update in self._order[:committed])
            and self._ledger.pending.ready[: len(rest)] == rest
        )

    def applied(self, limit: int | None = None) -> list[tuple[Signed[Update], ApplyResult]]:
        """Returns the updates so far applied, in order, with their results."""
        self.trees()
        return self._applied[:limit]

    @property
    def waiting(self) -> dict[Digest, Signed[Update]]:
        """The updates that were passed over, because they wait for a newer release."""
        return self._waiting if self._order is self._ledger.pending.ready else {}

    def advance(self, limit: int | None = None) -> bool:
        """Applies updates, doing at most one step of a merge. Returns False once all, or `limit`, are applied."""
        if not self.needs_merge(limit):
            return False
        self._applier.work_on(self._ledger.pending.ready[len(self._trees) - 1], self._trees[-1])
        return True

    def needs_merge(self, limit: int | None = None) -> bool:
        """Applies updates until one needs a merge, and leaves that. Returns False once all, or `limit`, are applied."""
        trees, ready = self.trees(), self._ledger.pending.ready
        while len(trees) <= len(ready) and (limit is None or len(self._applied) < limit):
            update = ready[len(trees) - 1]
            if (outcome := self._known_outcome(update, trees[-1])) is None:
                return True
            trees.append(outcome.tree)
            if outcome.effect is ApplyEffect.UNREADABLE:
                self._waiting[update.id] = update
            else:
                self._applied.append((update, outcome))
                self._done.add(work_of(update))
                self._redone.setdefault(update.body.writer, []).extend(update.body.redoes)
                self.vector = self.vector.including(update.body.writer, update.body.counter)
        return False

    def top(self) -> Tree:
        while self.advance():
            pass
        return self._trees[-1]

    def applied_alone(self, update: Signed[Update], tree: Tree) -> Tree:
        """Applies one update to a tree that is not in the stack."""
        while (outcome := self._applier.known_outcome(update, tree)) is None:
            self._applier.work_on(update, tree)
        return outcome.tree

    def _known_outcome(self, update: Signed[Update], current: Tree) -> ApplyResult | None:
        made, work = update.body, work_of(update)
        if self._waiting and not made.is_ready(self.vector, lambda previous: previous not in self._waiting):
            return ApplyResult(current, ApplyEffect.UNREADABLE)
        chain = self._ledger.chain
        is_done = work in self._done or chain.has_work(work)
        if made.redoes and not is_done:  # Only another's repeats can overlap, and a long backlog is all one writer's.
            others = (each for writer, ranges in self._redone.items() if writer != made.writer for each in ranges)
            is_done = chain.has_redone(made.redoes, list(others))
        if is_done or (made.guard and not self._guarded):
            return ApplyResult(current)
        return self._applier.known_outcome(update, current)
