"""Applies one update to one tree. No update, and no fault in the merge, may stop the others from committing."""

import enum
import errno
import logging
from collections.abc import Container, Generator
from contextlib import suppress
from dataclasses import dataclass

from oceanfs.blocks.cache import Cache
from oceanfs.blocks.names import Bguid, MissingBlock, Ref, name_in
from oceanfs.blocks.rows import IndexDamaged
from oceanfs.blocks.table import LostRow
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.encoding.shapes import Malformed, NewerFormat
from oceanfs.history.update import Update, work_of
from oceanfs.history.version import GuardVerdict
from oceanfs.keys.signed import Digest, Signed
from oceanfs.ledger.ledger import Ledger
from oceanfs.merge.origin import Origin
from oceanfs.merge.set_aside import finding_continued, set_aside
from oceanfs.merge.three_way import merging
from oceanfs.volume.evaluation import deciding
from oceanfs.volume.inode import FsError
from oceanfs.workspace.guards import Guard

log = logging.getLogger(__name__)

REMEMBERED_MERGES = 8192
STEP_PIECES = 16
MAX_UNFINISHED = 3
"""How many merges may be under way at once: the view's, a proposal's and an audit's."""


class ApplyEffect(enum.Enum):
    """What became of an update that was applied to a tree."""

    APPLIED = enum.auto()
    ABORTED = enum.auto()
    """Only a guarded update aborts."""
    FAILED = enum.auto()
    """The merge raised an error. The update commits, and its work goes into snapshots in place of the files."""
    UNREADABLE = enum.auto()
    """The update, or what it meets, is in a newer format. It must wait for a device that can read that."""


@dataclass(frozen=True, slots=True)
class ApplyResult:
    """The tree after an update, with what became of the update and the verdict of any transaction in it."""

    tree: Tree
    effect: ApplyEffect = ApplyEffect.APPLIED
    verdict: GuardVerdict | None = None


_Applying = Generator[None, None, ApplyResult]


class Applier:
    """Applies updates in short steps, and caches the results. The same merge rules give the same result anywhere."""

    def __init__(self, ledger: Ledger, node_store: NodeStore, lost: Container[Bguid]) -> None:
        self._ledger, self.node_store, self._lost = ledger, node_store, lost
        self.forget()

    def forget(self) -> None:
        self._key_epoch = self._ledger.roster.key_epoch
        self._outcomes: Cache[tuple[Ref, Digest], ApplyResult] = Cache(REMEMBERED_MERGES)
        self._unfinished: dict[tuple[Ref, Digest], _Applying] = {}

    def known_outcome(self, update: Signed[Update], current: Tree) -> ApplyResult | None:
        if self._key_epoch != self._ledger.roster.key_epoch:
            self.forget()
        if update.body.before.name == name_in(current.root) and not update.body.guard:
            with suppress(Malformed):
                return ApplyResult(Tree.opened(self.node_store, update.body.after))
        return self._outcomes.get((current.root, update.id))

    def work_on(self, update: Signed[Update], current: Tree) -> None:
        """Does one step of the merge. After enough steps, `known_outcome` has the result."""
        key = current.root, update.id
        steps = self._unfinished.pop(key) if key in self._unfinished else self._surviving(update, current)
        try:
            for _ in range(STEP_PIECES):
                next(steps)
        except StopIteration as finished:
            self._outcomes.put(key, finished.value, 1)
        else:
            self._unfinished = dict([*self._unfinished.items(), (key, steps)][-MAX_UNFINISHED:])

    def with_set_aside(self, update: Signed[Update], current: Tree) -> Tree:
        """Returns the tree that any device makes of an update whose merge fails there."""
        return set_aside(update, *self._sides(update.body), current)

    def _sides(self, update: Update) -> tuple[Tree, Tree]:
        return Tree.opened(self.node_store, update.before), Tree.opened(self.node_store, update.after)

    def _surviving(self, update: Signed[Update], current: Tree) -> _Applying:
        try:
            try:
                return (yield from self._applying(update, current))
            except Exception as error:
                if isinstance(error, NewerFormat) or _is_about_this_device(error):
                    raise
                return self._after_failure(update, current, error)
        except NewerFormat:
            return ApplyResult(current, ApplyEffect.UNREADABLE)
        except Malformed:  # the update's roots are not trees, so there is nothing to keep
            return ApplyResult(current, ApplyEffect.FAILED)

    def _after_failure(self, update: Signed[Update], current: Tree, error: Exception) -> ApplyResult:
        writer = self._ledger.roster.name_of(update.body.writer)
        if isinstance(error, Malformed):
            log.warning("an update by %s cannot be merged: %s", writer, error)
        else:
            log.error("an update by %s cannot be merged", writer, exc_info=error)
        if update.body.guard:
            return ApplyResult(current, ApplyEffect.ABORTED, GuardVerdict(errno=errno.EIO))
        return ApplyResult(self.with_set_aside(update, current), ApplyEffect.FAILED)

    def _applying(self, update: Signed[Update], current: Tree) -> _Applying:
        made, writer = update.body, self._ledger.roster.name_of(update.body.writer)
        guard = Guard.revealed(made.guard, self.node_store.secret) if made.guard else None
        if guard is not None and not guard.holds(current):
            return ApplyResult(current, ApplyEffect.ABORTED)
        before, after = self._sides(made)
        if guard is not None and guard.transaction is not None:
            steps = deciding(guard.transaction, after, current, update.id, made.time_ns, self._lost, writer)
            tree, verdict = yield from steps
            return ApplyResult(tree, ApplyEffect.ABORTED if verdict.aborts else ApplyEffect.APPLIED, verdict)
        if guard is None and (followed := (yield from finding_continued(made, before, after, current))):
            return ApplyResult(set_aside(update, before, after, current, followed))
        tree = yield from merging(before, after, current, Origin(writer, work_of(update)), self._lost)
        return ApplyResult(tree if guard is None else guard.swapped(tree))


def _is_about_this_device(error: Exception) -> bool:
    """Whether the error is an absent block or a failing disk, after which the update is to be tried again."""
    return isinstance(error, MissingBlock | IndexDamaged | LostRow | OSError) and not isinstance(error, FsError)
