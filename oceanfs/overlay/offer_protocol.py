"""The protocol that spreads work which has not committed: updates, orphans and candidates.

A device passes these on only once it has their blocks, so whoever announces one can be fetched from.
"""

from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from itertools import islice
from typing import TypeVar

from oceanfs.consensus.elections import Elections
from oceanfs.consensus.offer_queue import UPDATE_WINDOW, OfferQueue
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.orphan import OrphanedWork
from oceanfs.history.update import Update
from oceanfs.keys.signed import Signed
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import Message, NewUpdate, UpdatesTaken
from oceanfs.overlay.peer_feed import PeerFeed
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.protocol import Handlers, KnownIds, KnownInElection, PeerProtocol
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import Task
from oceanfs.voting.version_run import Candidate

FEW_UPDATES = 4
"""More updates at once are a backlog, whose blocks are better fetched in a pipeline than pushed ahead of votes."""

T = TypeVar("T")
Adopt = Callable[[OrphanedWork, Peer], Awaitable[object]]


class OfferProtocol(PeerProtocol):
    """Announces pending updates and candidates to a peer, a window at a time, and queues what the peer announces."""

    def __init__(
        self,
        peer: Peer,
        ledger: Ledger,
        peers: Peers,
        elections: Elections,
        feed: PeerFeed,
        queue: OfferQueue,
        adopt: Adopt | None,
    ) -> None:
        """`adopt` is None on a device that cannot publish an orphan again."""
        self._peer, self._ledger, self._peers, self._elections = peer, ledger, peers, elections
        self._feed, self._queue, self._adopt = feed, queue, adopt
        self._known_updates, self._known_orphans = KnownIds(), KnownIds()
        self._known_candidates = KnownInElection(ledger)
        self._tip_number = ledger.tip.number
        self._order: list[Signed[Update]] | None = None
        self._place = 0
        """The peer knows the updates before this place in `_order`."""
        self._announced, self._taken, self._window_opened = 0, 0, Signal()
        self.news_signals = ledger.changed | peers.changed | elections.changed | self._window_opened

    def handlers(self) -> Handlers:
        return {
            NewUpdate: self._take_update,
            OrphanedWork: self._take_orphan,
            Candidate: self._take_candidate,
            UpdatesTaken: self._open_window,
        }

    def tasks(self) -> list[Task]:
        return [self._queue.run]

    def news(self) -> list[Message]:
        peer, roster, news = self._peer, self._ledger.roster, list[Message]()
        self._ledger.unsent.release()
        if peer.tip != self._ledger.tip.number:
            return news
        audience = self._peers.audience_of(peer)
        updates = self._next_updates() if audience.has_writer else []
        for update in updates:
            news += self._feed.tentative(update) if len(updates) <= FEW_UPDATES else [NewUpdate(update)]
        if roster.may_write(peer.id):
            news += self._within_window(each for each in self._ledger.orphans if self._known_orphans.add(each.work.id))
        peer.is_owed_updates = self._announced - self._taken >= UPDATE_WINDOW
        if audience.has_voter and peer.id in roster and not roster[peer.id].lazy:
            for candidate in self._elections.candidates.values():
                news += self._feed.candidate(candidate) if self._known_candidates.add(candidate.id) else []
        return news

    def _next_updates(self) -> list[Signed[Update]]:
        ledger, known = self._ledger, self._known_updates
        if self._tip_number != ledger.tip.number:
            self._tip_number = ledger.tip.number
            known.ids = {id for id in known.ids if id in ledger.pending or not ledger.chain.is_applied(id)}
        if self._order is not ledger.pending.ready:
            self._order, self._place = ledger.pending.ready, 0
        return self._within_window(self._unknown_updates(self._order))

    def _unknown_updates(self, order: list[Signed[Update]]) -> Iterator[Signed[Update]]:
        while self._place < len(order):
            update, self._place = order[self._place], self._place + 1
            if self._known_updates.add(update.id):
                yield update

    def _within_window(self, unknown: Iterator[T]) -> list[T]:
        """Takes as many items as the peer has room for. The rest are not looked at, so they do not count as sent."""
        chosen = list(islice(unknown, UPDATE_WINDOW - (self._announced - self._taken)))
        self._announced += len(chosen)
        return chosen

    def _open_window(self, message: UpdatesTaken) -> None:
        if not self._taken <= message.count <= self._announced:
            raise Malformed("A peer has acknowledged updates that it was not sent.")
        self._taken = message.count
        self._window_opened.fire()

    def _take_update(self, message: NewUpdate) -> None:
        self._known_updates.add(message.update.id)
        self._queue.add_offer(message)
        self._queue.count_update()

    def _take_orphan(self, orphan: OrphanedWork) -> None:
        if self._adopt is not None:
            self._queue.add_task(partial(self._adopt, orphan, self._peer))
        self._queue.count_update()

    def _take_candidate(self, candidate: Candidate) -> None:
        self._known_candidates.add(candidate.id)
        self._feed.note_held(candidate.roots)
        self._queue.add_offer(candidate)
