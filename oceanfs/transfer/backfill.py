"""Fetches the version records in the chain's gaps: all of them, or on a lazy reader those that someone needs.

A device with a gap cannot tell whether an update has committed before, so it neither votes nor proposes.

Part of a gap may be pruned everywhere. That part is closed if its ends show that the policy keeps none of it, or on a
writer's word. So a storage device cannot make this one forget a version that is kept.
"""

from functools import partial

import trio

from oceanfs.history.chain import HistoryGap, MissingVersion
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import Message
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.runtime.signal import Signal
from oceanfs.voting.catch_up import HistoryReply, HistoryRequest

ANSWER_S = 3
WANTED_S = 30


class HistoryBackfill:
    """Asks one peer at a time for the versions in a gap, those that somebody waits for first."""

    def __init__(self, ledger: Ledger, peers: Peers) -> None:
        self._ledger, self._chain, self._peers, self._wanted_more = ledger, ledger.chain, peers, Signal()
        self._signals = self._wanted_more | ledger.changed | peers.changed
        self._wanted: dict[int, float] = {}
        self._asked: tuple[Peer, HistoryGap] | None = None

    def want(self, number: int) -> None:
        """Asks for the gap that holds this version to be closed soon. Requests for one version are joined."""
        if self._chain.gap_holding(number) is not None:
            is_new, self._wanted[number] = number not in self._wanted, trio.current_time() + WANTED_S
            if is_new:
                self._wanted_more.fire()

    async def fetch(self, number: int) -> None:
        """Waits until the record of this version is here, or no peer is connected."""
        while self._chain.gap_holding(number) is not None and self._peers.by_id:
            self.want(number)
            await self._signals.wait(trio.current_time() + ANSWER_S)

    async def run(self) -> None:
        failures = 0
        while True:
            await self._signals.until(lambda: self._peers.by_id and self._next_gap())
            if (gap := self._next_gap()) is not None and not self.close_if_dropped(gap):
                peers = sorted(self._peers.all(), key=lambda peer: (peer.held is None, not peer.is_parent))
                (peer := peers[failures % len(peers)]).post(HistoryRequest(gap.low, gap.high))
                self._asked = peer, gap
                deadline_s = trio.current_time() + ANSWER_S
                while gap in self._chain.gaps and peer in self._peers.all() and trio.current_time() < deadline_s:
                    await self._signals.wait(deadline_s)
                failures += gap in self._chain.gaps

    def close_if_dropped(self, gap: HistoryGap) -> bool:
        if is_dropped := self._ledger.may_prune(gap.low, gap.high, self._peers.time_ns(self._ledger.tip)):
            self._ledger.prune(gap.low, gap.high)
        return is_dropped

    def take(self, peer: Peer, reply: HistoryReply) -> None:
        """An answer that ends before the gap says that the peer has pruned all of it."""
        ledger, last = self._ledger, reply.commits[-1].last.number
        if self._asked is None or self._asked[0] is not peer or (gap := self._asked[1]) not in self._chain.gaps:
            if any(each.high == last for each in self._chain.gaps):
                ledger.fill_gap(reply, is_vouched=False)
        elif last > gap.low:
            ledger.fill_gap(reply, is_vouched=ledger.roster.may_write(peer.id))
        elif ledger.roster.may_write(peer.id):
            ledger.close_if_pruned(gap, last, gap.high)

    def _next_gap(self) -> HistoryGap | None:
        if not self._chain.gaps:
            return None
        now_s, holding = trio.current_time(), self._chain.gap_holding
        self._wanted = {each: until_s for each, until_s in self._wanted.items() if until_s > now_s and holding(each)}
        if self._wanted:
            return holding(max(self._wanted))
        return None if self._peers.is_lazy_reader else self._chain.gaps[-1]


class HistoryProtocol(PeerProtocol):
    """Answers a peer's request for the versions in a gap, and takes the answers to this device's own."""

    def __init__(self, peer: Peer, ledger: Ledger, backfill: HistoryBackfill) -> None:
        self._peer, self._ledger, self._backfill = peer, ledger, backfill
        self._unanswered: HistoryRequest | None = None
        self._asked = Signal()
        self.news_signals = self._asked | ledger.changed

    def handlers(self) -> Handlers:
        return {HistoryRequest: self._take, HistoryReply: partial(self._backfill.take, self._peer)}

    def news(self) -> list[Message]:
        if self._unanswered is None:
            return []
        try:
            reply, self._unanswered = self._ledger.commits.history_for(self._unanswered), None
        except MissingVersion as missing:
            self._backfill.want(missing.number)
            return []
        return [reply]

    def _take(self, request: HistoryRequest) -> None:
        self._unanswered = request if request.after < request.last <= self._ledger.tip.number else None
        self._asked.fire()
