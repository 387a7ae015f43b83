"""Drives one election after another: persists what this device says, then lets it be sent, and installs commits."""

import math
from collections.abc import Sequence

import trio

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.packs import Position
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import ScratchTable
from oceanfs.consensus.eligibility import VotingEligibility
from oceanfs.errors import NotAllowed
from oceanfs.history.transfer import Transfer
from oceanfs.history.units import WeightUnits
from oceanfs.history.update import Update
from oceanfs.history.version import Vguid
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Signed
from oceanfs.ledger.accusations import Accusations
from oceanfs.ledger.ledger import Ledger
from oceanfs.peers.peers import Peers
from oceanfs.runtime.signal import Signal
from oceanfs.voting.byzantine import open_election
from oceanfs.voting.catch_up import HistoryStep, SkippingCommit, commit_of
from oceanfs.voting.holdings import MAX_UNRECORDED
from oceanfs.voting.statement import Statement
from oceanfs.voting.version_run import Candidate, Commit, InvalidRun

MAX_CANDIDATES = 64


class Elections:
    """This device's part in the current election. `statements` and `candidates` are all that it may send."""

    def __init__(
        self, identity: Identity, store: Store, ledger: Ledger, peers: Peers, eligibility: VotingEligibility
    ) -> None:
        self._identity, self._store, self._ledger, self._peers = identity, store, ledger, peers
        self._eligibility = eligibility
        self._saved_statements = ScratchTable(store, "said", Signed[Statement])
        self._saved_candidates = ScratchTable(store, "candidate", Candidate)
        self._has_news = False
        self._unsaved: list[Signed[Statement]] = []
        self._evidence: list[Signed[Statement]] = []
        self.changed = Signal()
        """Fires when there is a new candidate or statement."""
        self.accusations = Accusations(store, ledger)
        self._begin(self._saved_statements.values())
        for candidate in self._saved_candidates.values():
            self._saved.add(candidate.id)
            self.offer(candidate)

    @property
    def newest_possible(self) -> int:
        """The highest version that can have committed with this device's help."""
        return self._ledger.tip.number + self._election.has_ratified

    @property
    def voting_units(self) -> WeightUnits:
        """The units that this device may vote with now."""
        return self._election.units if self._may_vote() else WeightUnits()

    def transfer(self, receiver: DeviceId, units: WeightUnits, *, is_loan: bool) -> None:
        """Hands units to another member. The transfer is durable before any peer can be sent it."""
        if not self._may_vote():
            raise NotAllowed(
                "This device is not voting at present, so it cannot move weight; see `oceanfs-ctl status`."
            )
        transfer = self._election.transfer(receiver, units, is_loan=is_loan)
        clone_detector = self._eligibility.clone_detector
        if not self._ledger.add_transfer(transfer, [clone_detector.row_for_next_vote()], durably=True):
            raise NotAllowed(
                f"This device has moved weight {MAX_UNRECORDED} times since it met a majority; connect to one first."
            )
        clone_detector.note_vote_durable()
        self._wake()

    def hear_transfer(self, transfer: Signed[Transfer]) -> bool:
        if is_news := self._ledger.add_transfer(transfer):
            self._wake()
            self._keep_inherited()
        return is_news

    @property
    def is_busy(self) -> bool:
        return self._has_news or bool(self._unsaved)

    def hear(self, statement: Signed[Statement]) -> bool:
        if is_news := self._election.hear(statement):
            self.statements.append(statement)
            self._has_news = True
            self.changed.fire()
        if (proof := self._election.log.equivocations.get(statement.body.voter)) is not None:
            self.accusations.hear(proof)
        return is_news

    def has_room_for(self, candidate: Candidate) -> bool:
        """Limits a writer's candidates that no other voter has named. An honest writer makes only a few."""
        proposer = candidate.versions[-1].body.proposer
        if sum(each.versions[-1].body.proposer == proposer for each in self.candidates.values()) < MAX_CANDIDATES:
            return True
        return any(each.body.candidate == candidate.id and each.body.voter != proposer for each in self.statements)

    def offer(self, candidate: Candidate) -> None:
        """Takes a valid candidate: this device's own, or another's whose blocks have been fetched."""
        if candidate.base == self._ledger.tip.version.id and candidate.id not in self.candidates:
            self.candidates[candidate.id] = self._unheld[candidate.id] = candidate
            self.note_held()
            self._wake()
            self._keep_inherited()

    @property
    def has_unheld(self) -> bool:
        return bool(self._unheld)

    def unheld_roots(self) -> list[Bguid]:
        roots = (root for candidate in self._unheld.values() for root in candidate.roots)
        return [root for root in roots if not self._store.is_whole(root)]

    def forget_unheld(self) -> None:
        """Gives up this device's own candidates that it does not hold, and so has not voted for."""
        for id in [id for id, each in self._unheld.items() if each.versions[-1].body.proposer == self._identity.id]:
            del self._unheld[id], self.candidates[id]
            self.changed.fire()

    def accept(self, commit: Commit) -> bool:
        """Checks a commit from elsewhere and installs it. Returns False if it was here already."""
        if is_news := self._ledger.is_news(commit):
            self._install(commit)
        return is_news

    def accept_skipping(self, skipping: SkippingCommit, sender: DeviceId) -> bool:
        if skipping.base.body.number > self._ledger.tip.number:
            self.skip(skipping)
        is_news = self.accept(skipping.commit)
        if is_news and self._ledger.roster.may_write(sender):
            self._ledger.close_gap_before(skipping)
        return is_news

    def skip(self, skipping: SkippingCommit) -> None:
        """Goes to the base of a commit that lies ahead. Only a reader that does not vote skips what is not pruned."""
        ledger, own = self._ledger, self._ledger.roster.record_of(self._identity.id)
        if skipping.pruned_from is None and (own is None or own.role.may_write or own.units):
            raise InvalidRun("Versions were left out that this device needs.")
        ledger.skip(skipping, self._rows_to_forget_election())
        self._begin([])

    def start_over(
        self, base: int, steps: Sequence[HistoryStep], updates: list[Signed[Update]], along: list[RowChange]
    ) -> None:
        """Abandons the versions after `base` for those of a later generation."""
        self._ledger.start_over(base, steps, updates, [*along, *self._rows_to_forget_election()])
        self._eligibility.note_installed(commit_of(steps[-1]))
        self._begin([])
        for peer in self._peers.all():  # each conversation's idea of what the other has is void
            peer.scope.cancel()
        self.changed.fire()

    def discard_own_statements(self) -> None:
        """Is called when a peer remembers votes that this device does not. Its later ones may contradict those."""
        self._eligibility.note_forgetfulness()
        self._store.write(self._saved_statements.clear())
        candidates = self.candidates.values()
        self._begin([statement for statement in self.statements if statement.body.voter != self._identity.id])
        for candidate in candidates:
            self.offer(candidate)
        self._wake()

    async def run(self) -> None:
        signals = self.changed | self._ledger.changed | self._peers.changed
        wake_at_s, may_vote = None, False
        while True:
            self.note_held()
            if may_vote != (may_vote := self._may_vote()):
                self._has_news = True
            if not self._has_news and (wake_at_s is None or trio.current_time() < wake_at_s):
                await signals.wait(math.inf if wake_at_s is None else wake_at_s)
                self._has_news |= wake_at_s is not None  # a voter may have gone out of reach
                continue
            self._has_news = False
            election = self._election
            step = election.advance(trio.current_time(), self._peers.reachable(), abstain=not may_vote)
            wake_at_s = step.wake_at_s
            self._unsaved += step.statements
            self._evidence += step.evidence
            if self._unsaved:
                await self._persist_and_release()
            decided = step.certificate and step.certificate.candidate
            # With a certificate but no candidate, the commit comes from a peer that has both.
            if election is self._election and step.certificate and decided in self.candidates:
                self._install(Commit(self.candidates[decided].versions, step.certificate))

    def _keep_inherited(self) -> None:
        """Saves the candidates that units ratified before they came here. A run-off needs them if the giver leaves."""
        for id in self._election.ratified if self._ledger.holdings.transfers else ():
            if id in self.candidates and id not in self._saved:
                self._store.write([self._saved_candidates.put(id, self.candidates[id])])
                self._saved.add(id)

    def note_held(self) -> None:
        """Lets this device vote for each candidate whose blocks have all arrived."""
        for candidate in [each for each in self._unheld.values() if all(map(self._store.is_whole, each.roots))]:
            self._election.hold(candidate.id)
            del self._unheld[candidate.id]
            self._wake()

    async def _persist_and_release(self) -> None:
        election, self._has_news = self._election, True  # to try again if this fails
        named = {statement.body.candidate for statement in self._unsaved} - self._saved
        candidates = [candidate for candidate in self.candidates.values() if candidate.id in named]
        log_end = self._save([*self._unsaved, *self._evidence], candidates)
        await self._store.sync()
        self._eligibility.clone_detector.note_vote_durable()
        if election is self._election:
            self._assert_durable(log_end)
            self.statements += self._unsaved
            self._saved.update(candidate.id for candidate in candidates)
            self._unsaved.clear()
            self._evidence.clear()
            self.changed.fire()

    def _save(self, statements: list[Signed[Statement]], candidates: list[Candidate]) -> Position:
        """Logs statements with the candidates that they name, and returns the position that a sync must reach.

        That sync also covers the candidates' blocks, which are earlier in the same log.
        """
        self._store.write(
            [self._saved_statements.put(statement.id, statement) for statement in statements]
            + [self._saved_candidates.put(candidate.id, candidate) for candidate in candidates]
            + [self._eligibility.clone_detector.row_for_next_vote()]
        )
        return self._store.packs.end

    def _assert_durable(self, log_end: Position) -> None:
        assert self._store.packs.durable >= log_end, "No statement is released before it is durable."

    def _rows_to_forget_election(self) -> list[RowChange]:
        return [*self._saved_statements.clear(), *self._saved_candidates.clear()]

    def _install(self, commit: Commit) -> None:
        along = [*self._rows_to_forget_election(), *self._eligibility.rows_for(commit)]
        self._ledger.install(commit, along)
        self._eligibility.note_installed(commit)
        self._peers.drop_former_members()
        self._begin([])
        self.changed.fire()

    def _begin(self, remembered: list[Signed[Statement]]) -> None:
        self._election = open_election(self._identity, self._ledger.holdings, remembered)
        self.statements = remembered
        """The statements that may be sent, in the order learnt. This device's own are added once they are durable."""
        self.candidates: dict[Vguid, Candidate] = {}
        self._unheld: dict[Vguid, Candidate] = {}
        self._saved: set[Vguid] = set()
        self._unsaved, self._evidence, self._has_news = [], [], True

    def _may_vote(self) -> bool:
        return self._eligibility.may_vote() and not self._ledger.is_halted and not self._ledger.chain.gaps

    def _wake(self) -> None:
        self._has_news = True
        self.changed.fire()
