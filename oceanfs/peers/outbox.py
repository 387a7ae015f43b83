"""What one connected member lacks.

Nothing is queued for a peer. Whenever anything changes, this looks at what the peer lacks, in an order that it can use
at once: commits, then updates, then the current election. A new connection is just a peer that lacks a lot. Updates
and candidates are passed on only with their blocks in hand, so their sender can be fetched from.
"""

from oceanfs.history.chain import MissingVersion
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest
from oceanfs.net.address import Address
from oceanfs.net.messages import (
    Beat,
    Confirm,
    Given,
    Join,
    Linked,
    Message,
    Moved,
    Presence,
    ProgressReport,
    Renew,
    Said,
    Stale,
    Tentative,
)
from oceanfs.overlay.feed import Feed
from oceanfs.parts import Replication
from oceanfs.peers.fingerprints import address_fact, fingerprint, fingerprints_in
from oceanfs.peers.peers import Peer
from oceanfs.voting.shortcuts import HistoryRequest

FEW_UPDATES = 4
"""More at once are a backlog, whose blocks are better fetched in a pipeline than pushed ahead of the votes."""


class PeerOutbox:
    def __init__(self, own_id: DeviceId, parts: Replication, peer: Peer) -> None:
        self._parts, self._ledger, self._peer = parts, parts.ledger, peer
        self.feed = Feed(own_id, parts, peer)
        self.has_updates: set[Digest] = set()
        self.has_requests: set[Digest] = set()
        self.has_in_election: set[Digest] = set()
        self.has_links: dict[DeviceId, int] = {}
        self.has_beats: dict[DeviceId, int] = {}
        self.has_fork = False
        self._known = fingerprints_in(peer.known)
        self.recount: HistoryRequest | None = None
        """Asked for, and not answered yet."""
        self._tip_number = self._ledger.tip.number
        self._pending_revision = self._addresses_revision = self._pulse_revision = -1
        self._asked_to_confirm = self._wanted_ns = 0
        self._links_at: object = None
        self._leads_at: object = None
        self._leads_to_voter = self._leads_to_writer = True
        self._progress: ProgressReport | None = None
        self._has_addresses: dict[DeviceId, tuple[Address, ...]] = {}

    def follow_tip(self) -> None:
        if self._tip_number != self._ledger.tip.number:
            self._tip_number = self._ledger.tip.number
            self.has_in_election.clear()
            self.has_updates = {update for update in self.has_updates if not self._ledger.chain.is_applied(update)}

    def news(self) -> list[Message]:
        peer, tip = self._peer, self._ledger.tip.number
        if peer.scope.cancel_called:  # it is no longer a member, or this device has changed its history
            return []
        self.follow_tip()
        self._note_where_it_leads()
        if peer.tip < tip and (commits := self.feed.commits()):
            return commits
        news = self._work() + self._roster_news() if peer.tip == tip else []
        # Last, so that a Progress also says "you now know what I know".
        return news + self._beats() + self._history() + self._new_links() + self._own_news()

    def _note_where_it_leads(self) -> None:
        """While commits are flowing, a child gets work in progress only if it or someone below it can act on that."""
        parts, roster = self._parts, self._ledger.holdings.roster
        if self._leads_at != (situation := (parts.peers.revision, parts.tree.revision, roster.id)):
            self._leads_at, ways = situation, (parts.peers.routes, parts.peers.full_routes())
            beyond = {device for routes in ways for device, step in routes.items() if step == self._peer.id}
            members = [roster[device] for device in beyond if device in roster]
            is_spared = self.feed.lease is not None and parts.peers.has_quorum()
            self._leads_to_voter = not is_spared or any(member.units for member in members)
            self._leads_to_writer = self._leads_to_voter or any(member.role.may_write for member in members)

    def _work(self) -> list[Message]:
        parts, ledger, peer, news = self._parts, self._ledger, self._peer, list[Message]()
        if self._pending_revision != ledger.pending.revision and self._leads_to_writer:
            self._pending_revision = ledger.pending.revision
            updates = [update for update in ledger.pending.ready if _is_new(update.id, self.has_updates)]
            for update in updates:
                news += self.feed.tentative(update) if len(updates) <= FEW_UPDATES else [Tentative(update)]
        if self._leads_to_voter:
            if peer.id in ledger.roster and not ledger.roster[peer.id].lazy:
                for candidate in parts.elections.candidates.values():
                    news += self.feed.candidate(candidate) if _is_new(candidate.id, self.has_in_election) else []
            news += [Said(each) for each in parts.elections.statements if _is_new(each.id, self.has_in_election)]
        return news

    def _roster_news(self) -> list[Message]:
        """After the statements, so that the receiver of units has what they have said."""
        parts, peer, news = self._parts, self._peer, list[Message]()
        if self._ledger.roster.may_write(peer.id):
            news += [each for each in self._ledger.orphans if _is_new(each.work.id, self.has_requests)]
        admissions = (each.admission for each in parts.admissions.waiting() if self._leads_to_writer)
        news += [Join(admission) for admission in admissions if _is_new(admission.id, self.has_requests)]
        news += [Renew(each) for each in parts.eligibility.renewals.values() if _is_new(each.id, self.has_requests)]
        news += [Given(each) for each in self._ledger.holdings.transfers if _is_new(each.id, self.has_in_election)]
        news += [Moved(each) for each in parts.motions.waiting() if _is_new(each.id, self.has_in_election)]
        proofs = parts.elections.accusations.standing()
        news += [proof for proof in proofs if _is_new(proof.statements[0].id, self.has_requests)]
        if not self.has_fork and (fork := parts.branches.fork) is not None:
            self.has_fork = True
            news.append(fork)
        if self._asked_to_confirm != peer.asked_to_confirm:
            self._asked_to_confirm = peer.asked_to_confirm
            news.append(Confirm(peer.asked_to_confirm))
        return news

    def _beats(self) -> list[Message]:
        heartbeats, news = self._parts.heartbeats, list[Message]()
        if self._pulse_revision != heartbeats.revision and self._peer.tip >= min(
            self._ledger.tip.number, heartbeats.beats.newest
        ):
            self._pulse_revision = heartbeats.revision
            for voter, heartbeat in heartbeats.beats.latest.items():
                if self.has_beats.get(voter, -1) < heartbeat.body.time_ns:
                    self.has_beats[voter] = heartbeat.body.time_ns
                    news += [] if voter == self._peer.id or self._had(heartbeat.id) else [Beat(heartbeat)]
        if (
            self._wanted_ns < heartbeats.wanted_ns
            and self._leads_to_voter
            and heartbeats.beats.proved_ns < heartbeats.wanted_ns
        ):
            self._wanted_ns = heartbeats.wanted_ns
            news.append(Stale(heartbeats.wanted_ns))
        return news

    def _history(self) -> list[Message]:
        if self.recount is None:
            return []
        try:
            account, self.recount = self._ledger.recount(self.recount), None
        except MissingVersion as missing:
            self._parts.backfill.want(missing.number)
            return []
        return [account]

    def _new_links(self) -> list[Message]:
        """Sent after the commits that admit their members."""
        peers, news = self._parts.peers, list[Message]()
        if not self._parts.tree.is_leaving:  # the others will say that it has gone
            peers.declare(self._parts.fill.passed)
        situation = peers.revision, len(self._ledger.roster.members)
        if self._links_at != situation and self._peer.is_listed and self._peer.tip >= self._ledger.tip.number:
            self._links_at = situation
            for device, links in peers.atlas.links.items():
                if self.has_links.get(device, -1) < links.body.serial:
                    self.has_links[device] = links.body.serial
                    news += [] if self._had(links.id) else [Linked(links)]
        return news

    def _own_news(self) -> list[Message]:
        parts, news = self._parts, list[Message]()
        progress = ProgressReport(
            self._ledger.tip.number, parts.fill.held, parts.eligibility.mark(), parts.fill.whole_versions
        )
        if self._progress is None:
            news.append(parts.holders.report())
        if progress != self._progress:
            self._progress = progress
            news.append(progress)
        is_ready = self._peer.is_listed and self._peer.tip >= self._ledger.tip.number
        if parts.addresses.revision != self._addresses_revision and is_ready:
            self._addresses_revision, had = parts.addresses.revision, self._has_addresses
            self._has_addresses = parts.addresses.shared_with(self._peer.channel.stream.remote_host)
            if introduced := {
                device: each[:1]
                for device, each in self._has_addresses.items()
                if each and not had.get(device) and not self._had(address_fact(device, each))
            }:
                news.append(Presence(introduced))
        return news

    def _had(self, fact: bytes) -> bool:
        """When it connected."""
        return fingerprint(fact) in self._known


def _is_new(id: Digest, known: set[Digest]) -> bool:
    """Notes it as known, too."""
    if id in known:
        return False
    known.add(id)
    return True
