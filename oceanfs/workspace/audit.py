"""Checks how others have merged this device's updates. Voters do not check merges, since a keyless one could not.

Each check is recorded in the same write as its version, so neither a restart nor a backlog loses it.

Only a merge by this device's own rules can be called wrong. But a liar could name other rules, so such a merge is
redone too: if the result differs, the work is kept in the same way, and the user is told that it could not be checked.
"""

import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import trio

from oceanfs.blocks.names import Bguid, name_in
from oceanfs.blocks.store import RowChange
from oceanfs.blocks.table import Table
from oceanfs.btree.tree import Tree
from oceanfs.encoding.shapes import ADDED, Malformed
from oceanfs.history.chain import number_key
from oceanfs.history.update import Update
from oceanfs.history.version import VersionRecord
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.ledger.ledger import CommittedUpdates, Ledger
from oceanfs.merge.rules import MERGE_RULES
from oceanfs.transfer.fetcher import Fetcher, Unavailable
from oceanfs.volume.equivalence import are_equivalent
from oceanfs.workspace.applier import Applier, ApplyEffect

log = logging.getLogger(__name__)

_Keep = Callable[[str, Tree], None]


@dataclass(frozen=True, slots=True)
class MergeMismatch:
    """A version that is not what this device makes of its own update."""

    version: int
    proposer: DeviceId
    snapshot: str
    """The name of the snapshot that keeps what this device had written."""
    unchecked_rules: int | None = field(default=None, metadata=ADDED)
    """The merge rules that the version names, if this device cannot tell whether the merge is wrong."""


@dataclass(frozen=True, slots=True)
class _Due:
    version: Signed[VersionRecord]
    update: Signed[Update]

    @property
    def key(self) -> bytes:
        return number_key(self.version.body.number) + self.update.id


class MergeAudit:
    """Redoes each merge that another device made of this one's updates, and keeps the work if the two differ."""

    def __init__(self, own_id: DeviceId, ledger: Ledger, fetcher: Fetcher, applier: Applier, keep: _Keep) -> None:
        """`keep` makes a snapshot, and logs it before it returns."""
        self._own_id, self._ledger, self._fetcher, self._applier, self._keep = own_id, ledger, fetcher, applier, keep
        store = self._store = applier.node_store.store
        self._tree_at = partial(Tree.opened, applier.node_store)
        self._due, self._found = Table(store, "audit", _Due), Table(store, "mismerge", MergeMismatch)
        self._waiting = deque(self._due.values())
        ledger.recorders.append(self._rows_for)
        ledger.listeners.append(lambda settled: self._waiting.extend(self._due_among(settled)))

    def findings(self) -> list[MergeMismatch]:
        """Returns the latest wrong merge, and the latest merge that could not be checked."""
        return self._found.values()

    def roots(self) -> list[Bguid]:
        return [root for due in self._waiting for root in due.update.body.roots]

    def _rows_for(self, settled: CommittedUpdates) -> list[RowChange]:
        return [self._due.put(due.key, due) for due in self._due_among(settled)]

    def _due_among(self, settled: CommittedUpdates) -> list[_Due]:
        return [
            _Due(version, update)
            for version, update in settled
            if update.body.writer == self._own_id != version.body.proposer
            and not update.body.guard
            and update.body.repeats is None
            and not _was_merged_before_upgrade(version, update)
        ]

    async def run(self) -> None:
        while True:
            await self._ledger.changed.until(lambda: self._waiting)
            due = self._waiting[0]
            try:
                await self._check(due.version, due.update)
            except Unavailable:
                await self._fetcher.wait_to_retry()
                if not self._fetcher.lost:
                    continue
            self._store.write([self._due.delete(due.key)])
            self._waiting.popleft()

    async def _check(self, version: Signed[VersionRecord], update: Signed[Update]) -> None:
        said, chain, fetcher = version.body, self._ledger.chain, self._fetcher

        def is_comparable() -> bool:
            """Two merges give the same blocks only under one secret, and only from the same inputs."""
            is_kept = chain.find(said.number) == version and self._ledger.retained.is_kept_as_made(said.number - 1)
            return is_kept and chain.tip_at(said.number - 1).roster.key_epoch == chain.tip.roster.key_epoch

        if not is_comparable() or chain.was_repeated(update.id):
            return
        previous = self._tree_at(chain.version(said.number - 1).body.root)
        with fetcher.protecting([name_in(previous.root)]):
            while (expected := self._applier.known_outcome(update, previous)) is None:
                await fetcher.retrying(self._applier.work_on, update, previous)
                await trio.lowlevel.checkpoint()
            if await self._has_tree(said, expected.tree) or await self._sets_aside(said, update, previous):
                return
        if not is_comparable():
            return
        needed_no_merge = update.body.before.name == name_in(previous.root)
        is_wrong = needed_no_merge or (said.merge_rules == MERGE_RULES and expected.effect is ApplyEffect.APPLIED)
        name = f"as-written-{update.id.hex()[:8]}"
        log.warning("version %d is not what this device makes of its own update", said.number)
        await fetcher.retrying(self._keep, name, self._tree_at(update.body.after))
        found = MergeMismatch(said.number, said.proposer, name, None if is_wrong else said.merge_rules)
        self._store.write([self._found.put(b"" if is_wrong else b"unchecked", found)])

    async def _has_tree(self, version: VersionRecord, tree: Tree) -> bool:
        if name_in(tree.root) == version.root.name:
            return True
        if self._ledger.retained.is_kept(version.number):
            with self._fetcher.protecting([name_in(tree.root), version.root.name]), suppress(Malformed):
                return await self._fetcher.retrying(are_equivalent, tree, self._tree_at(version.root))
        return False

    async def _sets_aside(self, version: VersionRecord, update: Signed[Update], previous: Tree) -> bool:
        """Whether the version sets the update aside. A merge may fail on one device alone, which keeps the work."""
        with suppress(Malformed):
            tree = await self._fetcher.retrying(self._applier.with_set_aside, update, previous)
            return await self._has_tree(version, tree)
        return False


def _was_merged_before_upgrade(version: Signed[VersionRecord], update: Signed[Update]) -> bool:
    """Whether an earlier release made the merge. It cannot read today's updates, so no liar can claim so for those."""
    return version.body.merge_rules < MERGE_RULES and update.raw[0] < Update.FORMAT
