"""The updates and candidates that one peer has announced, while their blocks are being fetched."""

from collections import deque
from itertools import islice

import trio

from oceanfs.consensus.offer_receiver import Offer, OfferReceiver
from oceanfs.encoding.shapes import Malformed
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import NewUpdate, UpdatesTaken
from oceanfs.peers.peers import Peer, Peers
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import Task
from oceanfs.transfer.fetcher import RETRY_S, Unavailable
from oceanfs.transfer.pushed_blocks import PushedBlocks

UPDATE_WINDOW = 1024
"""How many updates a device announces to a peer beyond those that the peer has acknowledged."""
MAX_QUEUED = 100_000
BATCH_OFFERS = 32


class OfferQueue:
    """Takes a peer's offers in order. Each peer has its own queue, so a huge upload from one holds up no other.

    Other protocols add tasks to it, which run once all that the peer sent before them has been taken.
    """

    def __init__(
        self, peer: Peer, ledger: Ledger, peers: Peers, offer_receiver: OfferReceiver, pushed: PushedBlocks
    ) -> None:
        self._peer, self._ledger, self._peers, self._offer_receiver, self._pushed = (
            peer,
            ledger,
            peers,
            offer_receiver,
            pushed,
        )
        self._queue: deque[Offer | Task] = deque()
        self._deferred: deque[Offer] = deque(maxlen=MAX_QUEUED)
        """Offers that cannot be checked until the gaps in this device's history are closed."""
        self._added = Signal()
        self._announced = self._acknowledged = 0

    def add_offer(self, offer: Offer) -> None:
        if self._must_defer():
            self._deferred.append(offer)
            self._added.fire()
        elif self._offer_receiver.is_wanted(offer):
            self._offer_receiver.check(offer)
            self._pushed.keep_below([offer.update.body.after.name] if isinstance(offer, NewUpdate) else offer.roots)
            self._append(offer)

    def add_task(self, task: Task) -> None:
        self._append(task)

    def count_update(self) -> None:
        """Counts an update, or an orphan, that the peer has announced. Call it after adding that to the queue."""
        self._announced += 1
        self._acknowledge()

    async def run(self) -> None:
        while True:
            await (self._added | self._ledger.changed).until(self._has_work)
            while self._deferred:
                self.add_offer(self._deferred.popleft())
            batch = list(islice(self._queue, BATCH_OFFERS))
            try:
                await self._offer_receiver.take([each for each in batch if isinstance(each, Offer)], self._peer)
            except Unavailable:
                await trio.sleep(RETRY_S)  # The sender may still be fetching the version that it wrote on.
                continue
            for _ in batch:
                if not isinstance(item := self._queue.popleft(), Offer):
                    await item()
            self._acknowledge()

    def _has_work(self) -> bool:
        return bool(self._queue or self._deferred) and not self._must_defer()

    def _must_defer(self) -> bool:
        return bool(self._ledger.chain.gaps) and not self._peers.is_lazy_reader

    def _append(self, item: Offer | Task) -> None:
        if len(self._queue) >= MAX_QUEUED:
            raise Malformed("A peer has announced too many updates.")
        self._queue.append(item)
        self._added.fire()

    def _acknowledge(self) -> None:
        """Opens the peer's window by halves. `taken` is too low while tasks or candidates wait, and else exact."""
        taken = self._announced - len(self._queue) - len(self._deferred)
        if taken - self._acknowledged >= UPDATE_WINDOW // 2:
            self._acknowledged = taken
            self._peer.post(UpdatesTaken(taken))
