"""Runs the protocols of one connection to a member."""

from collections.abc import Sequence

import trio

from oceanfs.encoding.shapes import Malformed
from oceanfs.net.messages import Message
from oceanfs.peers.peers import Peer
from oceanfs.peers.protocol import PeerProtocol
from oceanfs.runtime.signal import Signals
from oceanfs.voting.version_run import InvalidRun

BATCH_MESSAGES = 32


class Conversation:
    """Gives each message from a peer to the protocol that owns it, and sends the protocols' news in their order."""

    def __init__(self, peer: Peer, protocols: Sequence[PeerProtocol]) -> None:
        self._peer, self._protocols = peer, protocols
        self._handlers = {kind: handler for each in protocols for kind, handler in each.handlers().items()}
        assert len(self._handlers) == sum(len(each.handlers()) for each in protocols), "a message has two owners"
        self._news_signals = Signals()
        for protocol in protocols:
            self._news_signals |= protocol.news_signals

    async def run(self) -> None:
        tasks = [task for protocol in self._protocols for task in protocol.tasks()]
        try:
            async with trio.open_nursery() as nursery:
                for task in (self._receive, self._send_news, self._peer.send_posted, *tasks):
                    nursery.start_soon(task)
        finally:
            for protocol in self._protocols:
                protocol.close()

    async def _receive(self) -> None:
        try:
            while True:
                message = await self._peer.channel.receive()
                if self._peer.scope.cancel_called:  # The message may be about a history that was just abandoned.
                    return
                if (handler := self._handlers.get(type(message))) is None:
                    raise Malformed(f"A {type(message).__name__} came out of turn.")
                handler(message)
        except (Malformed, InvalidRun):
            for protocol in self._protocols:
                protocol.note_violation()
            raise

    async def _send_news(self) -> None:
        while True:
            if news := self._news():
                for start in range(0, len(news), BATCH_MESSAGES):
                    await self._peer.channel.send(*news[start : start + BATCH_MESSAGES])
            else:
                await self._news_signals.wait()

    def _news(self) -> list[Message]:
        news: list[Message] = []
        if not self._peer.scope.cancel_called:  # It is once the peer leaves, or this device changes its history.
            for protocol in self._protocols:
                news += protocol.news()
                if news and protocol.must_finish_first:
                    break
        return news
