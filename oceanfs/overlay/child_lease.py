"""Runs a child's side of its lease in the dissemination tree."""

import time
from collections.abc import Iterable
from contextlib import suppress

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.consensus.heartbeats import Heartbeats
from oceanfs.dissemination.lease import LeaseTerms
from oceanfs.ledger.ledger import Ledger
from oceanfs.overlay.tree_driver import TreeDriver
from oceanfs.peers.peers import Peers
from oceanfs.runtime.foreground import Foreground
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.volume.records import Records
from oceanfs.volume.working import WorkingCopy

CHECK_S = 1.0
DORMANT_S = 60
"""A lazy device on which nothing has been read or set for this long asks for invalidations only."""
MISSED_HEARTBEATS, ANSWER_S = 2, 2
IGNORED_S = 10  # A sound parent answers at once, if only to say that it is fetching.
"""A parent that ignores requests for blocks this long is dropped, while a waiting program can still ask another."""


class ChildLease:
    """Chooses the terms to ask a parent for, and leaves a parent that does not keep to them."""

    def __init__(
        self,
        ledger: Ledger,
        peers: Peers,
        tree: TreeDriver,
        heartbeats: Heartbeats,
        fetcher: Fetcher,
        foreground: Foreground,
        working: WorkingCopy | None,
        *,
        is_lazy: bool,
    ) -> None:
        self._ledger, self._peers, self._tree, self._heartbeats = ledger, peers, tree, heartbeats
        self._fetcher, self._foreground, self._working, self._is_lazy = fetcher, foreground, working, is_lazy
        self._node = tree.node
        self._wants_full, self._paths = True, tuple[bytes, ...]()
        self._configured_s = time.monotonic()
        self._proof: object = None
        self._quiet_s = self._overdue_s = self._ignored_s = 0.0

    def configure(self, *, full: bool, paths: Iterable[bytes]) -> None:
        self._wants_full, self._paths, self._configured_s = full, tuple(paths), time.monotonic()
        self._choose_terms()

    async def run(self) -> None:
        """Counts checks rather than seconds, so that no parent is blamed for a pause of this device's own."""
        while True:
            await self._tree.changed.until(lambda: self._node.parent)
            self._choose_terms()
            self._check_parent()
            await trio.sleep(CHECK_S)
            if not (self._quiet_s or self._is_lazy) and self._is_owed():
                await self._rest()

    async def _rest(self) -> None:
        """Skips the checks that could find nothing: those before the next heartbeat, while no block is asked for."""
        began_s, heartbeats, interval_s = trio.current_time(), self._heartbeats, self._heartbeats.interval_s

        def has_news() -> bool:
            has_changed = self._proof != (self._node.parent, heartbeats.as_of_ns) or heartbeats.interval_s != interval_s
            return has_changed or self._fetcher.has_requests or bool(self._paths)

        rest_s = interval_s if interval_s > CHECK_S else 0
        await (heartbeats.changed | self._tree.changed | self._fetcher.requested).until(has_news, began_s + rest_s)
        self._quiet_s += min(trio.current_time() - began_s, rest_s)

    def _is_owed(self) -> bool:
        """Whether the parent should be able to show that this device is up to date."""
        return self._node.is_rooted and self._peers.has_quorum() and not self._ledger.is_halted

    def _choose_terms(self) -> None:
        subtrees = self._node.terms.subtrees if self._paths else ()
        if self._working is not None and self._paths:
            records = self._working.layers.shared
            with suppress(MissingBlock):
                subtrees = tuple(sorted({_nearest(records, path) for path in self._paths}))
        is_idle = time.monotonic() - max(self._foreground.last_request_s, self._configured_s) > DORMANT_S
        is_dormant = self._is_lazy and is_idle and not self._node.children
        if (terms := LeaseTerms(self._wants_full and not is_dormant, subtrees)) != self._node.terms:
            self._node.terms = terms
            self._tree.wake()

    def _check_parent(self) -> None:
        """Leaves a silent parent. A deeper device waits longer, so that the one just below the fault moves first."""
        parent = self._node.parent
        if parent is None or (peer := self._peers.by_id.get(parent)) is None:
            return
        proof = parent, self._heartbeats.as_of_ns
        self._quiet_s = self._quiet_s + CHECK_S if self._is_owed() and proof == self._proof else 0
        self._ignored_s = self._ignored_s + CHECK_S if self._fetcher.ignored_for_s(peer) > CHECK_S else 0
        self._proof, is_overdue = proof, self._quiet_s > MISSED_HEARTBEATS * self._heartbeats.interval_s
        self._overdue_s = self._overdue_s + CHECK_S if is_overdue else 0
        if self._overdue_s > ANSWER_S + 2 * CHECK_S * len(self._node.path):
            self._tree.distrust(parent, "it does not show that this device is up to date")
        elif self._ignored_s >= IGNORED_S:
            self._tree.distrust(parent, "it does not answer requests for blocks")
            peer.scope.cancel()
        elif is_overdue:  # the voters may only have a longer interval
            self._heartbeats.want(self._heartbeats.now_ns())


def _nearest(records: Records, path: bytes) -> int:
    """Returns the subtree to ask for. If the path does not exist yet, that is the directory where it would appear."""
    while (ino := records.find(path)) is None:
        path = path.rpartition(b"/")[0]
    return ino if records[ino].is_directory else records.lineage_of(ino)
