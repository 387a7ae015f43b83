"""Puts this device's view of the pending work up for election."""

import random

import trio

from oceanfs.blocks.names import SealedRoot
from oceanfs.history.invitation import Admission
from oceanfs.history.version import Applied, RosterChange, Tip, Version
from oceanfs.keys.identity import Identity
from oceanfs.keys.secret import VolumeSecret
from oceanfs.keys.signed import Signed, sign
from oceanfs.replica.fetcher import RETRY_S, Unavailable
from oceanfs.replica.parts import Replication
from oceanfs.replica.stacking import Stack
from oceanfs.voting.membership import roster_with
from oceanfs.voting.runs import MAX_RUN_VERSIONS, Candidate

DEFERENCE_S = 0.2
"""How long to leave others' work for its authors to propose."""
DEFERENCE_PER_UPDATE_S = 0.01
"""More for each update in the run, which its author must merge first."""
CATCH_UP_S = 1.0
"""How long to wait for a commit that a peer says it has. Merging on an outdated version is wasted."""

_MAX_UPDATES = MAX_RUN_VERSIONS - 2  # leaves a version for renewals, and one for an admission


class Proposer:
    def __init__(self, identity: Identity, parts: Replication, stack: Stack, secret: VolumeSecret) -> None:
        self._identity, self._parts, self._ledger = identity, parts, parts.ledger
        self._stack, self._secret = stack, secret

    async def run(self) -> None:
        while True:
            await self._parts.signal.until(self.is_needed)
            try:
                await self._propose_after(self._ledger.tip)
            except Unavailable:
                await trio.sleep(RETRY_S)

    async def _propose_after(self, tip: Tip) -> None:
        parts = self._parts

        def is_due() -> bool:
            return self._ledger.tip is tip and self.is_needed()

        with trio.move_on_after(CATCH_UP_S):
            await parts.signal.until(lambda: not is_due() or all(peer.tip <= tip.number for peer in parts.peers.all()))
        updates = min(len(self._ledger.pending.ready), _MAX_UPDATES)
        with trio.move_on_after(DEFERENCE_S * random.uniform(1, 2) + DEFERENCE_PER_UPDATE_S * updates):
            await parts.signal.until(lambda: not is_due() or self._has_own_work())
        while is_due() and await parts.fetcher.retrying(self._stack.advance, _MAX_UPDATES):
            await trio.lowlevel.checkpoint()
        if is_due() and (candidate := self._candidate()) is not None:
            parts.elections.offer(candidate)
            # While the voters fetch and vote, the merges of the next run can be made.
            while self._ledger.tip is tip and await parts.fetcher.retrying(self._stack.advance, 2 * _MAX_UPDATES):
                await trio.lowlevel.checkpoint()

    def is_needed(self) -> bool:
        parts = self._parts
        work = self._ledger.pending.ready or parts.admissions.waiting() or parts.standing.renewals
        return bool(work) and not parts.elections.candidates

    def _has_own_work(self) -> bool:
        wrote = any(update.body.writer == self._identity.id for update in self._ledger.pending.ready[:_MAX_UPDATES])
        return wrote or any(each.came_here for each in self._parts.admissions.waiting())

    def _candidate(self) -> Candidate | None:
        """A version for each update, so that the states in between are kept, and each has one author."""
        own_id, tip, now_ns = self._identity.id, self._ledger.tip, self._parts.peers.time_ns(self._ledger.tip)
        applied = list(zip(self._ledger.pending.ready[:_MAX_UPDATES], self._stack.trees()[1:], strict=False))
        versions: list[Signed[Version]] = []
        for update, tree in applied:
            root, time_ns = SealedRoot.of(tree.root, self._secret), min(update.body.time_ns, now_ns)
            versions.append(sign(self._identity, tip.successor(own_id, time_ns, root, (Applied.of(update),))))
            tip = tip.after(versions[-1])
        if renewals := tuple(self._parts.standing.renewals.values()):
            versions.append(
                sign(self._identity, tip.successor(own_id, now_ns, tip.version.body.root, renewals=renewals))
            )
            tip = tip.after(versions[-1])
        for waiting in self._parts.admissions.waiting()[:1]:
            change = self._admitting(waiting.admission, tip)
            versions.append(sign(self._identity, tip.successor(own_id, now_ns, tip.version.body.root, (), change)))
        return Candidate(tuple(versions), tuple(update for update, _ in applied)) if versions else None

    def _admitting(self, admission: Signed[Admission], tip: Tip) -> RosterChange:
        wrapped = self._secret.wrapped_for(admission.body.exchange_key, tip.volume)
        return RosterChange(roster_with(tip.roster, admission.body, wrapped), admission)
