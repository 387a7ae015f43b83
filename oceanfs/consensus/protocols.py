"""The protocols that carry votes, changes of membership, and news of forks between two members.

A peer can judge these only against the newest version, so they are sent only while it has that version.
"""

from functools import partial

from oceanfs.blocks.store import Store
from oceanfs.consensus.admissions import Admissions
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.eligibility import VotingEligibility
from oceanfs.consensus.fork_handler import ForkHandler
from oceanfs.consensus.offer_queue import OfferQueue
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.departure_notices import DepartureNotices
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.motions import Motions
from oceanfs.net.messages import (
    Confirm,
    Confirmed,
    Forked,
    Join,
    Message,
    NewMotion,
    NewRenewal,
    NewStatement,
    NewTransfer,
)
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.protocol import Handlers, KnownIds, KnownInElection, PeerProtocol
from oceanfs.transfer.replicator import Replicator
from oceanfs.voting.statement_log import Equivocation


class ElectionProtocol(PeerProtocol):
    """Exchanges the current election's statements, the transfers of weight, and the proofs that a voter has lied."""

    def __init__(self, peer: Peer, ledger: Ledger, peers: Peers, elections: Elections) -> None:
        self._peer, self._ledger, self._peers, self._elections = peer, ledger, peers, elections
        self.news_signals = ledger.changed | peers.changed | elections.changed
        self._known, self._known_proofs = KnownInElection(ledger), KnownIds()

    def handlers(self) -> Handlers:
        return {
            NewStatement: self._take_statement,
            NewTransfer: self._take_transfer,
            Equivocation: self._elections.accusations.hear,
        }

    def news(self) -> list[Message]:
        """Transfers follow the statements, so that whoever receives weight has heard how it has voted."""
        elections, news = self._elections, list[Message]()
        if self._peer.tip == self._ledger.tip.number:
            if self._peers.audience_of(self._peer).has_voter:
                news += [NewStatement(each) for each in elections.statements if self._known.add(each.id)]
            news += [NewTransfer(each) for each in self._ledger.holdings.transfers if self._known.add(each.id)]
            news += [
                each
                for each in elections.accusations.against_members()
                if self._known_proofs.add(each.statements[0].id)
            ]
        return news

    def _take_statement(self, message: NewStatement) -> None:
        self._known.add(message.statement.id)
        self._elections.hear(message.statement)

    def _take_transfer(self, message: NewTransfer) -> None:
        self._known.add(message.transfer.id)
        self._elections.hear_transfer(message.transfer)


class MembershipProtocol(PeerProtocol):
    """Passes on the requests that wait for a version to carry them: admissions, renewals and motions."""

    def __init__(
        self,
        peer: Peer,
        ledger: Ledger,
        peers: Peers,
        admissions: Admissions,
        eligibility: VotingEligibility,
        motions: Motions,
    ) -> None:
        self._peer, self._ledger, self._peers = peer, ledger, peers
        self._admissions, self._eligibility, self._motions = admissions, eligibility, motions
        self.news_signals = ledger.changed | peers.changed
        self._known, self._known_motions = KnownIds(), KnownInElection(ledger)

    def handlers(self) -> Handlers:
        return {Join: self._take_admission, NewRenewal: self._take_renewal, NewMotion: self._take_motion}

    def news(self) -> list[Message]:
        news: list[Message] = []
        if self._peer.tip == self._ledger.tip.number:
            if (waiting := self._admissions.waiting()) and self._peers.audience_of(self._peer).has_writer:
                news += [Join(each.admission) for each in waiting if self._known.add(each.admission.id)]
            news += [NewRenewal(each) for each in self._eligibility.renewals.values() if self._known.add(each.id)]
            news += [NewMotion(each) for each in self._motions.waiting() if self._known_motions.add(each.id)]
        return news

    def _take_admission(self, message: Join) -> None:
        self._known.add(message.admission.id)
        self._admissions.relayed(message.admission)

    def _take_renewal(self, message: NewRenewal) -> None:
        self._known.add(message.renewal.id)
        self._eligibility.hear(message.renewal)

    def _take_motion(self, message: NewMotion) -> None:
        self._known_motions.add(message.motion.id)
        self._motions.hear(message.motion)


class ForkProtocol(PeerProtocol):
    """Passes on the proof that the volume has forked, so that every member halts."""

    def __init__(self, peer: Peer, ledger: Ledger, forks: ForkHandler) -> None:
        self._peer, self._ledger, self._forks = peer, ledger, forks
        self.news_signals = ledger.changed
        self._is_known = False

    def handlers(self) -> Handlers:
        return {Forked: self._take}

    def news(self) -> list[Message]:
        if self._is_known or (fork := self._ledger.fork) is None or self._peer.tip != self._ledger.tip.number:
            return []
        self._is_known = True
        return [fork]

    def _take(self, fork: Forked) -> None:
        self._is_known = True
        self._forks.hear(fork)


class ConfirmProtocol(PeerProtocol):
    """Lets a device that is leaving, or giving weight away, learn that all it has sent is on the peer's disk."""

    def __init__(
        self,
        own_id: DeviceId,
        peer: Peer,
        store: Store,
        ledger: Ledger,
        peers: Peers,
        replicator: Replicator,
        queue: OfferQueue,
        departures: DepartureNotices,
        motions: Motions,
    ) -> None:
        self._own_id, self._peer, self._store, self._ledger, self._peers = own_id, peer, store, ledger, peers
        self._replicator, self._queue, self._departures, self._motions = replicator, queue, departures, motions
        self.news_signals = ledger.changed | peers.changed
        self._asked = 0

    def handlers(self) -> Handlers:
        return {
            Confirm: lambda request: self._queue.add_task(partial(self._answer, request)),
            Confirmed: self._take_answer,
        }

    def news(self) -> list[Message]:
        peer = self._peer
        if self._asked == peer.asked_to_confirm or peer.tip != self._ledger.tip.number or peer.is_owed_updates:
            return []
        self._asked = peer.asked_to_confirm
        return [Confirm(self._asked)]

    def _take_answer(self, answer: Confirmed) -> None:
        self._peer.confirmed = answer.number
        self._peers.changed.fire()

    async def _answer(self, request: Confirm) -> None:
        """A device that is leaving does not answer, or two could each leave its work to the other."""
        tip = self._ledger.tip.number
        await self._replicator.changed.until(lambda: self._replicator.whole_versions > tip)
        await self._store.sync()
        if self._departures.retiring.is_free and not self._motions.is_retiring(self._own_id):
            self._peer.post(Confirmed(request.number))
