"""Decides which commits and blocks go to one peer unasked."""

from collections import deque
from collections.abc import Iterable
from itertools import pairwise

import trio

from oceanfs.blocks.names import Bguid
from oceanfs.consensus.heartbeats import Heartbeats
from oceanfs.dissemination.lease import Lease
from oceanfs.history.chain import MissingVersion
from oceanfs.history.roster import Role
from oceanfs.history.update import Update
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.ledger.commit_log import MIN_SKIPPED_VERSIONS
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import BlockPush, Message, NewUpdate
from oceanfs.overlay.tree_driver import TreeDriver
from oceanfs.peers.peers import Peer, Peers
from oceanfs.transfer.backfill import HistoryBackfill
from oceanfs.transfer.root_deltas import RootChange, RootDeltas
from oceanfs.voting.catch_up import abridged, commit_of
from oceanfs.voting.version_run import Candidate

REMEMBERED_ROOTS = 64
FEW_MERGES = 32
"""A candidate with more merges is a backlog, and is not pushed: little would fit, and the peer may have that."""


class PeerFeed:
    """Builds the messages that carry commits, updates and candidates to one peer. For a child, its lease decides."""

    def __init__(
        self,
        own_id: DeviceId,
        peer: Peer,
        ledger: Ledger,
        peers: Peers,
        tree: TreeDriver,
        heartbeats: Heartbeats,
        backfill: HistoryBackfill,
        deltas: RootDeltas,
    ) -> None:
        self._own_id, self._peer, self._ledger, self._peers, self._tree = own_id, peer, ledger, peers, tree
        self._heartbeats, self._backfill, self._deltas = heartbeats, backfill, deltas
        self.changed = ledger.changed | peers.changed | tree.changed | heartbeats.changed
        """After any of these fires, a commit that had to wait may be due."""
        self._has_roots: deque[Bguid] = deque(maxlen=REMEMBERED_ROOTS)
        """The roots that were pushed to the peer, or were in a candidate that it sent."""

    @property
    def lease(self) -> Lease | None:
        return self._tree.node.children.get(self._peer.id)

    def commits(self) -> list[Message]:
        """Returns the next commit for a peer that is behind, with any blocks to push, or nothing if it is to wait."""
        try:
            return self._next()
        except MissingVersion as missing:
            self._backfill.want(missing.number)
            return []

    def tentative(self, update: Signed[Update]) -> list[Message]:
        return [*self._push_work(update.body.writer, [(update.body.before, update.body.after)]), NewUpdate(update)]

    def candidate(self, candidate: Candidate) -> list[Message]:
        """Pushes the blocks of the merges too, or a voter would still be fetching when it had to pass the commit on."""
        roots = [version.body.root for version in (self._ledger.tip.version, *candidate.versions)]
        unmerged = {update.body.after.name for update in candidate.updates}
        merges = [(old, new) for old, new in pairwise(roots) if new.name != old.name and new.name not in unmerged]
        pushed = self._push_work(candidate.versions[0].body.proposer, merges) if len(merges) <= FEW_MERGES else []
        return [*pushed, candidate]

    def note_held(self, roots: Iterable[Bguid]) -> None:
        """Records that the peer has these roots, since rival candidates often have the same ones."""
        self._has_roots.extend(root for root in roots if root not in self._has_roots)

    def _push_work(self, author: DeviceId, steps: list[RootChange]) -> list[Message]:
        """Pushes the blocks of uncommitted work, but only if they are unlikely to have come another way."""
        is_tree_link = self._peer.is_parent or self.lease is not None
        is_ours = author == self._own_id or self._peers.routes.get(author) in self._tree.node.children
        is_useful = (is_tree_link or is_ours) and not self._is_lazy() and self._peer.held is not None
        return self._push(steps) if is_useful else []

    def _next(self) -> list[Message]:
        ledger, peer, lease, now_s = self._ledger, self._peer, self.lease, trio.current_time()
        then = ledger.chain.roster_at(peer.tip)
        may_skip = peer.id in then and then[peer.id].role is Role.READER and not then[peer.id].units
        if lease is not None and may_skip and (lease.is_lagging(now_s) or self._can_wait(lease)):
            return []
        has_subtrees = lease is not None and bool(lease.terms.subtrees)
        sent = ledger.commits.next_for(
            peer.tip, may_skip=may_skip, min_skipped=1 if has_subtrees else MIN_SKIPPED_VERSIONS
        )
        commit, had = commit_of(sent), ledger.chain.find(peer.tip)
        peer.tip = commit.last.number
        if lease is None:
            return [sent]
        lease.note_sent(peer.tip, now_s)
        roots = [version.body.root for version in filter(None, (had, *commit.versions))]
        is_recent = had is not None and ledger.tip.number - peer.tip < MIN_SKIPPED_VERSIONS
        return [*(self._push(list(pairwise(roots))) if is_recent else ()), abridged(commit) if sent is commit else sent]

    def _can_wait(self, lease: Lease) -> bool:
        ledger, had = self._ledger, self._ledger.chain.find(self._peer.tip)
        if not lease.terms.subtrees or self._peer.tip < max(self._peer.promised_version, self._heartbeats.heard.newest):
            return False
        if had is None or had.body.roster_id != ledger.tip.version.body.roster_id:
            return False
        return not self._deltas.may_touch((had.body.root, ledger.tip.version.body.root), lease.terms.subtrees)

    def _push(self, steps: list[RootChange]) -> list[Message]:
        lease, now_s = self.lease, trio.current_time()
        steps = [step for step in steps if step[1].name not in self._has_roots]
        if not steps or (lease is not None and not self._tree.push_budget.allows(lease, now_s)):
            return []
        if lease is not None and (lease.terms.subtrees or self._is_lazy()):
            blocks = self._deltas.within((steps[0][0], steps[-1][1]), lease.terms.subtrees)
        else:
            blocks = self._deltas.whole(steps)
        self._has_roots.extend(new.name for _, new in steps)
        if lease is not None:
            self._tree.push_budget.spend(lease, sum(map(len, blocks)), now_s)
        return [BlockPush(blocks)] if blocks else []

    def _is_lazy(self) -> bool:
        return self._peer.id in self._ledger.roster and self._ledger.roster[self._peer.id].lazy
