"""Puts this device's view of the pending work up for election."""

import random
from collections.abc import Callable
from dataclasses import replace

import trio

from oceanfs.blocks.names import SealedRoot
from oceanfs.consensus.admissions import Admissions, WaitingAdmission
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.eligibility import VotingEligibility
from oceanfs.history.version import AppliedUpdate, RosterChange, Tip, VersionRecord
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Signed, sign
from oceanfs.ledger.keyring import with_secrets
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.motions import Motions
from oceanfs.merge.rules import MERGE_RULES
from oceanfs.peers.peers import Peers
from oceanfs.transfer.fetcher import RETRY_S, Unavailable
from oceanfs.voting.amendments import amended, may_key_owners
from oceanfs.voting.currency import is_scattered
from oceanfs.voting.version_run import MAX_RUN_VERSIONS, Candidate
from oceanfs.workspace.applier import ApplyEffect
from oceanfs.workspace.workspace import Workspace

DEFERENCE_S = 0.2
"""How long to leave others' work for its authors to propose."""
DEFERENCE_PER_UPDATE_S = 0.01
"""The wait is this much longer for each update in the run, since its author must merge that first."""
MERGING_S = 0.5
"""A run ends when its merges have taken this long. Others would otherwise tire of waiting, and make them all too."""
CATCH_UP_S = 1.0
"""How long to wait for a commit that a peer says it has. Merging on an outdated version is wasted."""

_MAX_UPDATES = MAX_RUN_VERSIONS - 1  # leaves a version for the roster


class Proposer:
    """Builds a candidate from the pending updates and roster changes, whenever the election has none."""

    def __init__(
        self,
        identity: Identity,
        ledger: Ledger,
        peers: Peers,
        elections: Elections,
        admissions: Admissions,
        eligibility: VotingEligibility,
        motions: Motions,
        workspace: Workspace,
    ) -> None:
        self._identity, self._ledger, self._peers, self._elections = identity, ledger, peers, elections
        self._admissions, self._eligibility, self._motions = admissions, eligibility, motions
        self._signals = ledger.changed | peers.changed | elections.changed
        self._stack, self._fetcher = workspace.proposal, workspace.fetcher
        self._workspace, self._secret = workspace, workspace.node_store.secret

    async def run(self) -> None:
        while True:
            await self._signals.until(self.is_needed)
            try:
                await self._propose_after(self._ledger.tip)
            except Unavailable:
                await trio.sleep(RETRY_S)

    async def _propose_after(self, tip: Tip) -> None:

        def is_due() -> bool:
            return self._ledger.tip is tip and self.is_needed()

        def is_caught_up() -> bool:
            return all(peer.tip <= tip.number for peer in self._peers.all())

        await self._signals.until(lambda: is_caught_up() or not is_due(), trio.current_time() + CATCH_UP_S)
        await self._defer(lambda: not is_due() or self._has_own_work())
        enough_s = trio.current_time() + MERGING_S
        while is_due() and await self._fetcher.retrying(self._stack.advance, _MAX_UPDATES):
            await trio.lowlevel.checkpoint()
            if trio.current_time() >= enough_s and self._may_end_run():
                break
        if is_due() and (candidate := self._candidate()) is not None:
            self._ledger.unsent.release()
            self._elections.offer(candidate)
            # While the voters fetch and vote, the merges of the next run can be made.
            while self._ledger.tip is tip and await self._fetcher.retrying(self._stack.advance, 2 * _MAX_UPDATES):
                await trio.lowlevel.checkpoint()

    async def _defer(self, is_over: Callable[[], bool]) -> None:
        """Leaves others' work to its authors for a while, which grows as more of a backlog arrives."""
        least_s, updates = trio.current_time() + DEFERENCE_S * random.uniform(1, 2), -1
        while updates < (updates := min(len(self._ledger.pending.ready), _MAX_UPDATES)):
            if await self._signals.until(is_over, least_s + DEFERENCE_PER_UPDATE_S * updates):
                return

    def is_needed(self) -> bool:
        ledger = self._ledger
        may_propose = self._workspace.may_write and not (ledger.is_halted or ledger.chain.gaps)
        if self._elections.candidates or not may_propose:
            return False
        if ledger.unsent and not self._peers.has_quorum():  # A candidate would keep their states on the disk.
            return False
        has_updates = len(ledger.pending.ready) > len(self._stack.waiting)
        work = has_updates or self._admissible() or self._eligibility.renewals or ledger.holdings.transfers
        return bool(work or self._motions.next_for(self._identity.id))

    def _admissible(self) -> list[WaitingAdmission]:
        may_admit_all = may_key_owners(self._ledger.roster, self._identity.id)
        waiting = self._admissions.waiting()
        return [each for each in waiting if may_admit_all or each.admission.body.invitation.body.for_guest]

    def _may_end_run(self) -> bool:
        """A motion waits for a full run, since it may void the updates that the run leaves out."""
        return bool(self._stack.applied(1)) and not self._motions.next_for(self._identity.id)

    def _has_own_work(self) -> bool:
        own_id = self._identity.id
        return (
            any(update.body.writer == own_id for update in self._ledger.pending.ready[:_MAX_UPDATES])
            or any(each.came_here for each in self._admissions.waiting())
            or any(transfer.body.giver == own_id for transfer in self._ledger.holdings.transfers)
            or any(motion.body.mover == own_id for motion in self._motions.next_for(own_id))
        )

    def _candidate(self) -> Candidate | None:
        """Makes a version for each update, so that the states in between are kept and each has one author."""
        own_id, tip, now_ns = self._identity.id, self._ledger.tip, self._peers.time_ns(self._ledger.tip)
        applied = self._stack.applied(_MAX_UPDATES)
        versions: list[Signed[VersionRecord]] = []
        for update, outcome in applied:
            root, time_ns = SealedRoot.of(outcome.tree.root, self._secret), min(update.body.time_ns, now_ns)
            stamp = AppliedUpdate.of(update, aborted=outcome.effect is ApplyEffect.ABORTED, verdict=outcome.verdict)
            version = tip.successor(own_id, time_ns, root, (stamp,), merge_rules=MERGE_RULES)
            versions.append(sign(self._identity, version))
            tip = tip.after(versions[-1])
        change, renewals = self._change(tip), tuple(self._eligibility.renewals.values())
        if change or renewals:
            last = tip.successor(own_id, now_ns, tip.version.body.root, (), change, renewals, merge_rules=MERGE_RULES)
            versions.append(sign(self._identity, last))
        return Candidate(tuple(versions), tuple(update for update, _ in applied)) if versions else None

    def _change(self, tip: Tip) -> RosterChange | None:
        """Builds a roster change with every transfer known here, and either one motion or one admission."""
        holdings = self._ledger.holdings
        motions = self._motions.next_for(self._identity.id)
        admission = next((each.admission for each in self._admissible() if not motions), None)
        if not (motions or admission or holdings.transfers):
            return None
        renumbers = is_scattered(holdings.roster)
        change = RosterChange(tip.roster, admission, tuple(holdings.transfers), motions, None, renumbers)
        return replace(change, roster=with_secrets(amended(tip, change), tip, self._secret))
