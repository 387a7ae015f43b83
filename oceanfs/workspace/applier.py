"""Applies one update to one tree. No update, and no fault in the merge, may stop the others from committing."""

import enum
import errno
import logging
from collections.abc import Container, Generator
from contextlib import suppress
from dataclasses import dataclass

from oceanfs.blocks.cache import Cache
from oceanfs.blocks.names import Bguid, MissingBlock, Ref, SealedRoot, name_in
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
from oceanfs.merge.set_aside import finding_followed, set_aside
from oceanfs.merge.three_way import merging
from oceanfs.volume.evaluation import deciding
from oceanfs.volume.inode import FsError
from oceanfs.workspace.guards import Guard

log = logging.getLogger(__name__)

REMEMBERED_MERGES = 8192
STEP_PIECES = 16
MAX_UNFINISHED = 3
"""The view's merge, a proposal's and an audit's."""


class ApplyEffect(enum.Enum):
    APPLIED = enum.auto()
    ABORTED = enum.auto()
    """Only a guarded update aborts."""
    FAILED = enum.auto()
    """The merge raised. The update commits, and its work goes into snapshots in place of the files."""
    UNREADABLE = enum.auto()
    """The update, or what it meets, is in a newer format. It must wait for a device that can read that."""


@dataclass(frozen=True, slots=True)
class ApplyResult:
    tree: Tree
    effect: ApplyEffect = ApplyEffect.APPLIED
    verdict: GuardVerdict | None = None


_Applying = Generator[None, None, ApplyResult]


class Applier:
    """Works in steps. Every device with the same merge rules gets the same outcome."""

    def __init__(self, ledger: Ledger, node_store: NodeStore, lost: Container[Bguid]) -> None:
        self._ledger, self._node_store, self._lost = ledger, node_store, lost
        self.forget()

    def tree_at(self, root: SealedRoot) -> Tree:
        return Tree(self._node_store, root.open(self._node_store.keyed_store.secret))

    def forget(self) -> None:
        self._key_epoch = self._ledger.roster.key_epoch
        self._outcomes: Cache[tuple[Ref, Digest], ApplyResult] = Cache(REMEMBERED_MERGES)
        self._unfinished: dict[tuple[Ref, Digest], _Applying] = {}

    def known_outcome(self, update: Signed[Update], current: Tree) -> ApplyResult | None:
        if self._key_epoch != self._ledger.roster.key_epoch:
            self.forget()
        if update.body.before.name == name_in(current.root) and not update.body.guard:
            with suppress(Malformed):
                return ApplyResult(self.tree_at(update.body.after))
        return self._outcomes.get((current.root, update.id))

    def work_on(self, update: Signed[Update], current: Tree) -> None:
        """One step toward a known outcome."""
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
        """What any device makes of an update whose merge fails there."""
        return set_aside(update, self.tree_at(update.body.before), self.tree_at(update.body.after), current)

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
        except Malformed:  # its roots are not those of trees, so there is nothing to keep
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
        made = update.body
        guard = Guard.revealed(made.guard, self._node_store.keyed_store.secret) if made.guard else None
        if guard is not None and not guard.holds(current):
            return ApplyResult(current, ApplyEffect.ABORTED)
        before, after = self.tree_at(made.before), self.tree_at(made.after)
        if guard is not None and guard.transaction is not None:
            writer = self._ledger.roster.name_of(made.writer)
            tree, verdict = yield from deciding(
                guard.transaction, after, current, update.id, made.time_ns, self._lost, writer
            )
            return ApplyResult(tree, ApplyEffect.ABORTED if verdict.aborts else ApplyEffect.APPLIED, verdict)
        if guard is None and (followed := (yield from finding_followed(made, before, after, current))):
            return ApplyResult(set_aside(update, before, after, current, followed))
        origin = Origin(self._ledger.roster.name_of(made.writer), work_of(update))
        tree = yield from merging(before, after, current, origin, self._lost)
        return ApplyResult(tree if guard is None else guard.swapped(tree))


def _is_about_this_device(error: Exception) -> bool:
    """An absent block or a failing disk says nothing about the update, which is to be tried again."""
    return isinstance(error, MissingBlock | IndexDamaged | LostRow | OSError) and not isinstance(error, FsError)
