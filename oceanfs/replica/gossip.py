"""The conversation with one connected member.

Nothing is queued for a peer. Whenever anything changes, this looks at what the peer lacks and sends that, in an order
that it can use at once: commits, then updates, then the current election. A new connection is just a peer that
lacks a lot. Updates and candidates are passed on only with their blocks in hand, so their sender can be fetched from.
"""

from collections import deque
from contextlib import suppress
from itertools import islice

import trio

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.space import DiskFull
from oceanfs.dissemination.atlas import Links
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.orphan import Orphan
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest, Signed
from oceanfs.net.address import Address
from oceanfs.net.messages import (
    Answer,
    Ask,
    Blocks,
    Confirm,
    Confirmed,
    Forked,
    Given,
    Join,
    Linked,
    Message,
    Moved,
    Presence,
    Probe,
    Progress,
    Renew,
    Report,
    Said,
    Tentative,
    Want,
)
from oceanfs.net.sockets import Disconnected
from oceanfs.replica.fetcher import RETRY_S, Unavailable
from oceanfs.replica.intake import MAX_OFFERS, Intake, Offer
from oceanfs.replica.parts import Replication
from oceanfs.replica.peers import Peer
from oceanfs.replica.serving import BlockServer
from oceanfs.replica.tasks import Signal
from oceanfs.replica.whereabouts import Whereabout
from oceanfs.voting.minutes import Perjury
from oceanfs.voting.runs import Candidate, Commit

PROBE_AFTER_S = 3
DEAD_AFTER_S = 12
BATCH_MESSAGES = 32


class Conversation:
    def __init__(self, parts: Replication, peer: Peer) -> None:
        self._parts, self._ledger, self._peer = parts, parts.ledger, peer
        self._server = BlockServer(parts.store, peer.channel, parts.foreground, self._relay)
        self._intake = Intake(parts)
        self._offers: deque[Offer | Orphan | Confirm] = deque()
        """What the peer has announced and whose blocks are still to be fetched."""
        self._offered = Signal()
        self._has_updates: set[Digest] = set()
        self._has_requests: set[Digest] = set()
        self._has_in_election: set[Digest] = set()
        self._tip_number = self._ledger.tip.number
        self._pending_revision, self._asked_to_confirm, self._has_fork = -1, 0, False
        self._progress: Progress | None = None
        self._addresses_revision, self._links_at = -1, (-1, -1)
        self._has_addresses: dict[DeviceId, tuple[Address, ...]] = {}
        self._has_links: dict[DeviceId, int] = {}

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                for task in (self._listen, self._tell, self._acquire, self._watch, self._server.run):
                    nursery.start_soon(task)
                nursery.start_soon(self._peer.send_posted)
        finally:
            self._parts.fetcher.forget(self._peer)
            if self._peer.whereabout is not None:
                self._parts.whereabouts.note(self._peer.id, self._peer.whereabout)

    async def _relay(self, names: list[Bguid], want: Want) -> None:
        if not self._parts.fill.is_complete:
            await self._parts.fetcher.relay(names, want, self._peer)

    async def _listen(self) -> None:
        while True:
            self._take(await self._peer.channel.receive())

    def _take(self, message: Message) -> None:
        parts, peer = self._parts, self._peer
        self._follow_tip()
        match message:
            case Blocks():
                parts.fetcher.receive(peer, message)
            case Want():
                self._server.take(message)
            case Said(statement):
                self._has_in_election.add(statement.id)
                parts.elections.hear(statement)
            case Commit():
                peer.tip = max(peer.tip, message.versions[-1].body.number)
                if parts.elections.accept(message):
                    parts.fetcher.upstream = peer
            case Given(transfer):
                self._has_in_election.add(transfer.id)
                parts.elections.hear_transfer(transfer)
            case Moved(motion):
                self._has_in_election.add(motion.id)
                parts.motions.hear(motion)
            case Perjury():
                parts.elections.accusations.hear(message)
            case Forked():
                self._has_fork = True
                parts.branches.hear(message)
            case Confirm() | Orphan():
                self._queue(message)
            case Confirmed(number):
                peer.confirmed = number
                parts.signal.fire()
            case Tentative() | Candidate():
                self._take_offer(message)
            case Join(admission):
                self._has_requests.add(admission.id)
                parts.admissions.relayed(admission)
            case Probe():
                peer.post(parts.holders.report())
            case Ask() | Answer():
                parts.freshness.take(message)
            case Linked(links):
                self._take_links(links)
            case Renew(renewal):
                self._has_requests.add(renewal.id)
                parts.standing.hear(renewal)
                parts.signal.fire()
            case Progress(tip, held, mark, complete):
                peer.whereabout = Whereabout(max(peer.time_ns, 0), tip, complete, self._ledger.tip.generation)
                peer.tip, peer.told_up_to, peer.held = max(peer.tip, tip), tip, held
                if parts.standing.abstains:
                    parts.signal.fire()
                with suppress(DiskFull):
                    parts.standing.lives.note_mark(peer.id, mark)
            case Presence(addresses):
                parts.addresses.heard(addresses, self._ledger.roster)
                parts.signal.fire()
            case Report():
                peer.note_report(message)
                parts.holders.hear(message)
            case _:
                raise Malformed(f"A {type(message).__name__} came out of turn.")

    def _take_links(self, links: Signed[Links]) -> None:
        parts, device = self._parts, links.body.device
        if device in self._ledger.roster:
            self._has_links[device] = max(links.body.serial, self._has_links.get(device, 0))
            parts.peers.hear(links)
            if parts.peers.atlas.links.get(device) is links:
                parts.whereabouts.note_passed(device, links.body.passed)

    def _take_offer(self, offer: Offer) -> None:
        if isinstance(offer, Tentative):
            self._has_updates.add(offer.update.id)
        else:
            self._has_in_election.add(offer.id)
        if not self._intake.is_wanted(offer):
            return
        self._intake.check(offer)
        self._queue(offer)

    def _queue(self, offer: Offer | Orphan | Confirm) -> None:
        if len(self._offers) >= MAX_OFFERS:
            raise Malformed("A peer has announced too many updates.")
        self._offers.append(offer)
        self._offered.fire()

    async def _acquire(self) -> None:
        """One queue for each peer, so that a huge upload from one holds up no other."""
        offers = self._offers
        while True:
            await self._offered.until(lambda: offers)
            batch = list(islice(offers, BATCH_MESSAGES))
            try:
                await self._intake.take([each for each in batch if isinstance(each, Offer)], self._peer)
            except Unavailable:
                await trio.sleep(RETRY_S)  # its sender may still be fetching the volume that it wrote on
                continue
            for _ in batch:
                if isinstance(request := offers.popleft(), Confirm):
                    await self._confirm(request.number)
                elif isinstance(request, Orphan) and (adopt := self._parts.branches.adopt) is not None:
                    await adopt(request, self._peer)

    async def _confirm(self, number: int) -> None:
        parts, tip = self._parts, self._ledger.tip.number
        await parts.signal.until(lambda: parts.fill.whole_versions > tip)
        await parts.store.sync()
        self._peer.post(Confirmed(number))

    async def _tell(self) -> None:
        while True:
            if news := self._news():
                for start in range(0, len(news), BATCH_MESSAGES):
                    await self._peer.channel.send(*news[start : start + BATCH_MESSAGES])
            else:
                await self._parts.signal.wait()

    def _news(self) -> list[Message]:
        parts, peer, ledger = self._parts, self._peer, self._ledger
        if peer.scope.cancel_called:  # it is no longer a member, or this device has changed its history
            return []
        self._follow_tip()
        if peer.tip < ledger.tip.number:
            commit = ledger.commit_after(peer.tip)
            peer.tip = commit.versions[-1].body.number
            return [commit]
        if peer.tip > ledger.tip.number:
            return self._own_news()
        news: list[Message] = []
        if self._pending_revision != ledger.pending.revision:
            self._pending_revision = ledger.pending.revision
            news += [Tentative(update) for update in ledger.pending.ready if _is_new(update.id, self._has_updates)]
        if ledger.roster.may_write(peer.id):
            news += [each for each in ledger.orphans if _is_new(each.work.id, self._has_requests)]
        admissions = (each.admission for each in parts.admissions.waiting())
        news += [Join(admission) for admission in admissions if _is_new(admission.id, self._has_requests)]
        news += [Renew(each) for each in parts.standing.renewals.values() if _is_new(each.id, self._has_requests)]
        if peer.id in ledger.roster and not ledger.roster[peer.id].lazy:
            news += [each for each in parts.elections.candidates.values() if _is_new(each.id, self._has_in_election)]
        news += [Said(each) for each in parts.elections.statements if _is_new(each.id, self._has_in_election)]
        # After the statements, so that the receiver of units has what they have said.
        news += [Given(each) for each in ledger.holdings.transfers if _is_new(each.id, self._has_in_election)]
        news += [Moved(each) for each in parts.motions.waiting() if _is_new(each.id, self._has_in_election)]
        proofs = parts.elections.accusations.standing()
        news += [proof for proof in proofs if _is_new(proof.statements[0].id, self._has_requests)]
        if not self._has_fork and (fork := parts.branches.fork) is not None:
            self._has_fork = True
            news.append(fork)
        if self._asked_to_confirm != peer.asked_to_confirm:
            self._asked_to_confirm = peer.asked_to_confirm
            news.append(Confirm(peer.asked_to_confirm))
        return news + self._own_news()  # last, so that a Progress also says "you now know what I know"

    def _own_news(self) -> list[Message]:
        parts, news = self._parts, list[Message]()
        progress = Progress(self._ledger.tip.number, parts.fill.held, parts.standing.mark(), parts.fill.whole_versions)
        if progress != self._progress:
            self._progress = progress
            news.append(progress)
        if parts.addresses.revision != self._addresses_revision:
            self._addresses_revision, had = parts.addresses.revision, self._has_addresses
            self._has_addresses = parts.addresses.shared_with(self._peer.channel.stream.remote_host)
            if moved := {
                device: each[:1] for device, each in self._has_addresses.items() if had.get(device, ())[:1] != each[:1]
            }:
                news.append(Presence(moved))
        return self._new_links() + news

    def _new_links(self) -> list[Message]:
        """Sent after the commits that admit their members."""
        peers, news = self._parts.peers, list[Message]()
        peers.declare(self._parts.fill.passed)
        if self._links_at != (peers.revision, len(self._ledger.roster.members)):
            self._links_at = peers.revision, len(self._ledger.roster.members)
            for device, links in peers.atlas.links.items():
                if self._has_links.get(device, -1) < links.body.serial:
                    self._has_links[device] = links.body.serial
                    news.append(Linked(links))
        return news

    def _follow_tip(self) -> None:
        if self._tip_number != self._ledger.tip.number:
            self._tip_number = self._ledger.tip.number
            self._has_in_election.clear()
            self._has_updates = {update for update in self._has_updates if not self._ledger.chain.is_applied(update)}

    async def _watch(self) -> None:
        """Counts unanswered probes rather than seconds, so that a pause of our own condemns nobody."""
        stream, unanswered = self._peer.channel.stream, 0
        while unanswered * PROBE_AFTER_S < DEAD_AFTER_S:
            heard_s = stream.last_heard_s
            self._peer.post(Probe())
            await trio.sleep(PROBE_AFTER_S)
            unanswered = unanswered + 1 if stream.last_heard_s == heard_s else 0
        raise Disconnected("it stopped answering")


def _is_new(id: Digest, known: set[Digest]) -> bool:
    """Notes it as known, too."""
    if id in known:
        return False
    known.add(id)
    return True
