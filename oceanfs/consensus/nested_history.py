"""Passes the history of a nested folder to a member of its parent that has yet to join it.

It goes over the parent's connections, so it gets wherever the parent's own versions do, whoever can call whom. Each
member says which nested folders it has that admit the peer, and the peer then asks for one's commits a part at a time.
"""

from contextlib import suppress

import trio

from oceanfs.blocks.store import Store
from oceanfs.encoding.records import encode
from oceanfs.history.chain import MissingVersion
from oceanfs.history.roster import Aguid
from oceanfs.ledger.commit_log import HISTORY_REPLY_BYTES
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import Message, NestedHistory, NestedOffer, WantNestedHistory
from oceanfs.net.sockets import Disconnected
from oceanfs.peers.peers import Peer
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.runtime.signal import Signal
from oceanfs.voting.catch_up import SkippingCommit
from oceanfs.voting.version_run import InvalidRun, check_genesis

ANSWER_WAIT_S = 120


class NestedHistories:
    """The histories of the nested folders that run on this device, and the peers that offer theirs."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.changed = Signal()
        self.sources: list[NestedHistoryProtocol] = []
        self._nested: dict[Aguid, Ledger] = {}

    async def offer(self, nested: Ledger) -> None:
        """Offers a nested folder's history for as long as this runs."""

        def situation() -> object:
            return nested.roster.id, bool(nested.chain.gaps)

        self._nested[nested.tip.volume] = nested
        try:
            while True:
                self.changed.fire()
                await nested.changed.until_changed(situation, situation())
        finally:
            del self._nested[nested.tip.volume]
            self.changed.fire()

    def offered_to(self, peer: Peer) -> dict[Aguid, Ledger]:
        live = (each.volume for each in self._ledger.roster.nested if not each.ended)
        here = ((volume, self._nested[volume]) for volume in live if volume in self._nested)
        return {volume: nested for volume, nested in here if peer.id in nested.roster and not nested.chain.gaps}


class NestedHistoryProtocol(PeerProtocol):
    """Offers the nested folders' histories to one peer, and takes one from it. With none, it sends nothing."""

    def __init__(self, peer: Peer, ledger: Ledger, histories: NestedHistories) -> None:
        self._peer, self._histories = peer, histories
        self.news_signals = ledger.changed | histories.changed
        self.offered: tuple[Aguid, ...] = ()
        """The volumes that the peer offers."""
        self._told: tuple[Aguid, ...] = ()
        self._asked: WantNestedHistory | None = None
        self._answer: NestedHistory | None = None
        histories.sources.append(self)

    def handlers(self) -> Handlers:
        return {NestedOffer: self._take_offer, WantNestedHistory: self._take_request, NestedHistory: self._take_answer}

    def news(self) -> list[Message]:
        offered, news = self._histories.offered_to(self._peer), list[Message]()
        if self._told != tuple(offered):
            self._told = tuple(offered)
            news.append(NestedOffer(self._told))
        if (asked := self._asked) is not None:
            self._asked = None
            news.append(_answer_to(asked, offered.get(asked.volume)))
        return news

    def close(self) -> None:
        self.offered = ()
        self._histories.sources.remove(self)
        self._histories.changed.fire()

    async def fetch(self, volume: Aguid, store: Store) -> Ledger:
        """Fills an empty store with the peer's history of a volume, as far as certificates prove it from version 0."""
        answer = await self._ask(volume, 0)
        if answer.genesis is None:
            raise InvalidRun("The history offered has no version 0.")
        check_genesis(answer.genesis, volume)
        ledger = Ledger(store, answer.genesis)
        while True:
            before = ledger.tip.number
            for step in answer.steps:
                ledger.take(step, is_vouched=ledger.roster.may_write(self._peer.id))
                await trio.lowlevel.checkpoint()
            if store.checkpoint_is_due:
                await store.checkpoint()
            if ledger.tip.number >= answer.tip:
                return ledger
            if ledger.tip.number == before:
                raise InvalidRun("The history offered stops short.")
            answer = await self._ask(volume, ledger.tip.number)

    async def _ask(self, volume: Aguid, after: int) -> NestedHistory:
        def answer() -> NestedHistory | None:
            return self._answer if self._answer and self._answer.asked == asked else None

        self._answer = None
        self._peer.post(asked := WantNestedHistory(volume, after))
        deadline_s = trio.current_time() + ANSWER_WAIT_S
        await self._histories.changed.until(lambda: answer() or volume not in self.offered, deadline_s)
        found, self._answer = answer(), None
        if found is None or volume not in self.offered:
            raise Disconnected("The device that offered the history went away.")
        return found

    def _take_offer(self, message: NestedOffer) -> None:
        self.offered = message.volumes
        self._histories.changed.fire()

    def _take_request(self, message: WantNestedHistory) -> None:
        self._asked = message
        self._histories.changed.fire()

    def _take_answer(self, message: NestedHistory) -> None:
        self._answer = message
        self._histories.changed.fire()


def _answer_to(asked: WantNestedHistory, nested: Ledger | None) -> NestedHistory:
    if nested is None:
        return NestedHistory(asked, None, (), 0)
    steps, after, size_bytes = list[SkippingCommit](), asked.after, 0
    with suppress(MissingVersion):  # It was pruned since the last part, so the peer begins again.
        while after < nested.tip.number and size_bytes < HISTORY_REPLY_BYTES:
            step = nested.commits.next_for(after, may_skip=True)
            steps.append(step if isinstance(step, SkippingCommit) else nested.commits.with_base(after))
            after, size_bytes = step.last.number, size_bytes + len(encode(steps[-1]))
    return NestedHistory(asked, None if asked.after else nested.chain.version(0), tuple(steps), nested.tip.number)
