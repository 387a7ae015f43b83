"""The conversation with one connected member: takes in what it says, and sends what it lacks."""

from collections import deque
from contextlib import suppress
from itertools import islice

import trio

from oceanfs.archiver.fragment_store import FragmentCalls
from oceanfs.blocks.names import Bguid
from oceanfs.blocks.space import DiskFull
from oceanfs.consensus.intake import MAX_OFFERS, Intake, Offer
from oceanfs.dissemination.atlas import Links
from oceanfs.dissemination.messages import Attach, Detach, Frozen, Placed, Refused
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.chain import MissingVersion
from oceanfs.history.orphan import Orphan
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.ledger.peer_progress import Position
from oceanfs.net.messages import (
    Answer,
    Ask,
    Beat,
    Blocks,
    Confirm,
    Confirmed,
    Discard,
    Enumerate,
    Forked,
    Given,
    HoldReply,
    HoldRequest,
    HoldVerdict,
    Join,
    Linked,
    Message,
    Moved,
    Presence,
    Probe,
    ProgressReport,
    Pushed,
    Receipt,
    Renew,
    Report,
    Retrieve,
    Routed,
    Said,
    Stale,
    Stow,
    Tentative,
    Want,
)
from oceanfs.net.sockets import Disconnected
from oceanfs.parts import Replication
from oceanfs.peers.outbox import PeerOutbox
from oceanfs.peers.peers import Peer
from oceanfs.runtime.tasks import Signal
from oceanfs.transfer.fetcher import RETRY_S, Unavailable
from oceanfs.transfer.pushed_blocks import PushedBlocks
from oceanfs.transfer.serving import BlockServer
from oceanfs.voting.runs import Candidate, Commit, InvalidRun
from oceanfs.voting.shortcuts import HistoryReply, HistoryRequest, Invalidation, Leap
from oceanfs.voting.statement_log import Equivocation

PROBE_AFTER_S = 3
DEAD_AFTER_S = 12
BATCH_MESSAGES = 32
MAX_WAITING_HOLDS = 64


class Conversation:
    def __init__(self, own_id: DeviceId, parts: Replication, peer: Peer) -> None:
        self._own_id, self._parts, self._ledger, self._peer = own_id, parts, parts.ledger, peer
        self._server = BlockServer(parts.store, peer.channel, parts.foreground, self._relay, parts.fetcher.recall)
        self._desk = FragmentCalls(parts.fragments, peer)
        self._intake = Intake(parts)
        self._offers: deque[Offer | Orphan | Confirm | Forked] = deque()
        """What the peer has announced and whose blocks are still to be fetched."""
        self._offered = Signal()
        self._telling = PeerOutbox(own_id, parts, peer)
        self._deferred: deque[Offer] = deque(maxlen=MAX_OFFERS)
        self._unasked = PushedBlocks(parts.store)
        self._holds: deque[HoldRequest] = deque()

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                for task in (self._listen, self._tell, self._acquire, self._watch, self._server.run, self._desk.run):
                    nursery.start_soon(task)
                nursery.start_soon(self._peer.send_posted)
                nursery.start_soon(self._answer_holds)
        finally:
            self._parts.fetcher.forget(self._peer)
            if self._peer.position is not None:
                self._parts.peer_progress.note(self._peer.id, self._peer.position)

    async def _relay(self, names: list[Bguid], want: Want) -> None:
        if not self._parts.fill.is_complete:
            await self._parts.fetcher.relay(names, want, self._peer)
        if self._ledger.pending and not want.urgent and not all(map(self._parts.store.has, names)):
            self._parts.fetcher.unmet += 1
            self._parts.signal.fire()

    async def _listen(self) -> None:
        while True:
            try:
                self._take(await self._peer.channel.receive())
            except (Malformed, InvalidRun):
                self._parts.tree.distrust(self._peer.id, "it sent what cannot be true")
                raise

    def _take(self, message: Message) -> None:
        parts, peer = self._parts, self._peer
        self._telling.follow_tip()
        match message:
            case Blocks():
                parts.fetcher.receive(peer, message)
            case Want():
                self._server.take(message)
            case Said(statement):
                self._telling.has_in_election.add(statement.id)
                parts.elections.hear(statement)
            case Pushed(blocks):
                self._unasked.take(blocks)
                if peer.is_parent and parts.tree.node.received(sum(map(len, blocks))):
                    parts.tree.act()
            case Commit() | Invalidation() | Leap():
                self._take_commit(message)
            case Attach() | Placed() | Refused() | Detach() | Frozen():
                parts.tree.hear(peer, message)
            case Beat(heartbeat):
                if (voter := heartbeat.body.voter) in self._ledger.roster:
                    self._telling.has_beats[voter] = max(heartbeat.body.time_ns, self._telling.has_beats.get(voter, 0))
                    parts.heartbeats.hear(heartbeat)
            case Stale(since_ns):
                parts.heartbeats.want(since_ns)
            case HistoryRequest(after, last):
                self._telling.recount = message if after < last <= self._ledger.tip.number else None
                parts.signal.fire()
            case HistoryReply():
                parts.backfill.take(message)
            case Given(transfer):
                self._telling.has_in_election.add(transfer.id)
                parts.elections.hear_transfer(transfer)
            case Moved(motion):
                self._telling.has_in_election.add(motion.id)
                parts.motions.hear(motion)
            case Equivocation():
                parts.elections.accusations.hear(message)
            case HoldRequest():
                self._take_hold(message)
            case HoldReply():
                parts.holds.take(peer, message)
            case Forked():
                self._telling.has_fork = True
                try:
                    parts.branches.hear(message)
                except MissingVersion:
                    self._queue(message)
            case Confirm() | Orphan():
                self._queue(message)
            case Confirmed(number):
                peer.confirmed = number
                parts.signal.fire()
            case Tentative() | Candidate():
                self._take_offer(message)
            case Join(admission):
                self._telling.has_requests.add(admission.id)
                parts.admissions.relayed(admission)
            case Probe():
                peer.post(parts.holders.report())
            case Ask() | Answer():
                parts.freshness.take(message)
            case Routed():
                parts.dht.take(message)
            case Linked(links):
                self._take_links(links)
            case Renew(renewal):
                self._telling.has_requests.add(renewal.id)
                parts.eligibility.hear(renewal)
                parts.signal.fire()
            case ProgressReport(tip, held, mark, complete):
                peer.position = Position(max(peer.time_ns, 0), tip, complete, self._ledger.tip.generation)
                peer.tip, peer.told_up_to, peer.held = max(peer.tip, tip), tip, held
                if (lease := self._telling.feed.lease) is not None:
                    lease.note_acknowledged(tip)
                if parts.eligibility.abstains or (lease is not None and peer.tip < self._ledger.tip.number):
                    parts.signal.fire()
                with suppress(DiskFull):
                    parts.eligibility.clone_detector.note_mark(peer.id, mark)
            case Presence(addresses):
                parts.addresses.heard(addresses, self._ledger.roster)
                parts.signal.fire()
            case Report():
                peer.note_report(message)
                parts.holders.hear(message)
            case Stow() | Retrieve() | Enumerate() | Discard() | Receipt():
                self._desk.take(message)
            case _:
                raise Malformed(f"A {type(message).__name__} came out of turn.")

    def _take_commit(self, message: Commit | Invalidation | Leap) -> None:
        parts, peer, chain = self._parts, self._peer, self._ledger.chain
        if isinstance(message, Invalidation):
            if message.base > chain.tip.number:
                raise Malformed("A commit came before the one that it follows.")
            if message.base < chain.tip.number and chain.gap_holding(message.base + 1) is not None:
                return
            message = message.restored(chain.tip if message.base == chain.tip.number else chain.tip_at(message.base))
        commit = message.commit if isinstance(message, Leap) else message
        peer.tip = max(peer.tip, commit.versions[-1].body.number)
        if is_news := parts.elections.leap(message) if isinstance(message, Leap) else parts.elections.accept(message):
            parts.fetcher.upstream = peer
        if is_news or commit.id == chain.tip.version.id:
            self._unasked.keep_below(commit.roots)

    def _take_hold(self, hold: HoldRequest) -> None:
        if len(self._holds) < MAX_WAITING_HOLDS:
            self._holds.append(hold)
            self._offered.fire()
        else:
            self._peer.post(HoldReply(hold.request, HoldVerdict.TOO_MANY))

    async def _answer_holds(self) -> None:
        while True:
            await self._offered.until(lambda: self._holds)
            self._peer.post(await self._parts.holds.answer(self._peer.id, self._holds.popleft()))

    def _take_links(self, links: Signed[Links]) -> None:
        parts, device = self._parts, links.body.device
        if device in self._ledger.roster:
            self._telling.has_links[device] = max(links.body.serial, self._telling.has_links.get(device, 0))
            parts.peers.hear(links)
            if parts.peers.atlas.links.get(device) is links:
                parts.peer_progress.note_passed(device, links.body.passed)

    def _take_offer(self, offer: Offer) -> None:
        if isinstance(offer, Tentative):
            self._telling.has_updates.add(offer.update.id)
        else:
            self._telling.has_in_election.add(offer.id)
            self._telling.feed.note_held(offer.roots)
        if self._is_deferred():
            self._deferred.append(offer)
            self._offered.fire()
        elif self._intake.is_wanted(offer):
            self._intake.check(offer)
            self._unasked.keep_below([offer.update.body.after.name] if isinstance(offer, Tentative) else offer.roots)
            self._queue(offer)

    def _is_deferred(self) -> bool:
        """Nothing can be checked against a history with gaps."""
        return bool(self._ledger.chain.gaps) and not self._parts.backfill.keeps_gaps

    def _queue(self, offer: Offer | Orphan | Confirm | Forked) -> None:
        if len(self._offers) >= MAX_OFFERS:
            raise Malformed("A peer has announced too many updates.")
        self._offers.append(offer)
        self._offered.fire()

    async def _acquire(self) -> None:
        """One queue for each peer, so that a huge upload from one holds up no other."""
        offers = self._offers
        while True:
            await self._offered.until(lambda: offers or self._deferred)
            await self._parts.signal.until(lambda: not self._is_deferred())
            while self._deferred:
                self._take_offer(self._deferred.popleft())
            batch = list(islice(offers, BATCH_MESSAGES))
            try:
                await self._intake.take([each for each in batch if isinstance(each, Offer)], self._peer)
            except Unavailable:
                await trio.sleep(RETRY_S)  # its sender may still be fetching the volume that it wrote on
                continue
            for _ in batch:
                if isinstance(request := offers.popleft(), Confirm):
                    await self._confirm(request.number)
                elif isinstance(request, Forked):
                    with suppress(Unavailable):
                        await self._parts.fetcher.retrying(self._parts.branches.hear, request)
                elif isinstance(request, Orphan) and (adopt := self._parts.branches.adopt) is not None:
                    await adopt(request, self._peer)

    async def _confirm(self, number: int) -> None:
        """Not if this device is leaving too, or two could each leave its work to the other."""
        parts, tip = self._parts, self._ledger.tip.number
        await parts.signal.until(lambda: parts.fill.whole_versions > tip)
        await parts.store.sync()
        if parts.dismissal.retiring.is_free and not parts.motions.is_retiring(self._own_id):
            self._peer.post(Confirmed(number))

    async def _tell(self) -> None:
        while True:
            if news := self._telling.news():
                for start in range(0, len(news), BATCH_MESSAGES):
                    await self._peer.channel.send(*news[start : start + BATCH_MESSAGES])
            else:
                await self._parts.elections.talk.wait()

    async def _watch(self) -> None:
        """Counts unanswered probes rather than seconds, so that a pause of our own condemns nobody."""
        stream, unanswered = self._peer.channel.stream, 0
        while unanswered * PROBE_AFTER_S < DEAD_AFTER_S:
            heard_s = stream.last_heard_s
            await trio.sleep(PROBE_AFTER_S)
            self._peer.post(Probe())
            unanswered = unanswered + 1 if stream.last_heard_s == heard_s else 0
        raise Disconnected("it stopped answering")
