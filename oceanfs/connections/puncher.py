"""Connects two devices that are both behind routers, by a TCP simultaneous open.

Most routers give a local port the same outside address whomever it calls. So each end takes the local port of a
connection that it already has, to the relay or to a member, and learns from that party where it is seen. The two swap
those addresses over the way that carries their messages, and then call each other at once. Each router takes the
other end's call for the answer to its own device's.

The three steps time the calls to cross on the way, since a router may refuse one that comes before its own has left.
"""

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import trio

from oceanfs.connections.relays import Relays
from oceanfs.history.roster import MAX_MEMBERS
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.address import Address
from oceanfs.net.messages import PunchStep, RoutedPunch
from oceanfs.net.simultaneous_open import open_from
from oceanfs.net.sockets import Disconnected
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.port import Port
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.runtime.signal import Signal

STEP_S = 10
"""A step may wait this long behind bulk data."""
MAX_ONE_WAY_S = 0.5
"""A longer round trip was spent behind bulk data, which need not hold up the last step."""
MAX_ATTEMPTS = 16


@dataclass(slots=True)
class _Attempt:
    id: bytes
    is_own: bool
    local: Address
    heard: dict[PunchStep, RoutedPunch] = field(default_factory=dict)


class Puncher:
    """Makes and answers offers of a simultaneous open, one at a time for each member."""

    def __init__(self, own_id: DeviceId, ledger: Ledger, peers: Peers, port: Port, relays: Relays) -> None:
        self._own_id, self._ledger, self._peers, self._port, self._relays = own_id, ledger, peers, port, relays
        self._attempts: dict[DeviceId, _Attempt] = {}
        self._changed = Signal()
        self._offer, self._offers = trio.open_memory_channel[RoutedPunch](MAX_ATTEMPTS)

    async def call(self, device: DeviceId) -> socket.socket | None:
        """Returns a connection on which this device is the caller, or None."""
        if device in self._attempts or (attempt := self._begin(device, os.urandom(8), PunchStep.OFFER)) is None:
            return None
        try:
            offered_s = trio.current_time()
            if (answer := await self._await(device, attempt, PunchStep.ANSWER)) is None:
                return None
            self._send(device, attempt.id, PunchStep.START)
            await trio.sleep(min((trio.current_time() - offered_s) / 2, MAX_ONE_WAY_S))
            return await self._open(attempt, answer)
        finally:
            self._end(device, attempt)

    async def run(self, on_connection: Callable[[socket.socket], object]) -> None:
        async with trio.open_nursery() as nursery:
            async for offer in self._offers:
                rival = self._attempts.get(offer.sender)
                if rival is not None and rival.is_own and self._own_id < offer.sender:
                    continue  # The offers have crossed, and the other end takes this device's.
                if (attempt := self._begin(offer.sender, offer.attempt, PunchStep.ANSWER)) is not None:
                    nursery.start_soon(self._answer, attempt, offer, on_connection)

    def hear(self, peer: Peer, message: RoutedPunch) -> None:
        if message.seen_at is None and message.sender == peer.id and peer.way.is_to_port:
            message = replace(message, seen_at=peer.channel.stream.remote_address())
        if message.to != self._own_id:
            if 0 < message.hops <= MAX_MEMBERS:
                self._peers.route(message.to, replace(message, hops=message.hops - 1))
        elif message.step is PunchStep.OFFER:
            with suppress(trio.WouldBlock):
                self._offer.send_nowait(message)
        elif (attempt := self._attempts.get(message.sender)) is not None and attempt.id == message.attempt:
            attempt.heard[message.step] = message
            self._changed.fire()

    async def _answer(
        self, attempt: _Attempt, offer: RoutedPunch, on_connection: Callable[[socket.socket], object]
    ) -> None:
        try:
            is_started = await self._await(offer.sender, attempt, PunchStep.START)
            if is_started and (plain := await self._open(attempt, offer)) is not None:
                on_connection(plain)
        finally:
            self._end(offer.sender, attempt)

    def _begin(self, device: DeviceId, id: bytes, step: PunchStep) -> _Attempt | None:
        """Tells the member where this device is seen. If no relay has said, the first member on the way puts it in."""
        first = self._peers.by_id.get(self._peers.routes.get(device, self._own_id))
        if first is None or self._peers.is_direct(device) or len(self._attempts) >= MAX_ATTEMPTS:
            return None
        if lines := self._relays.lines:
            line = lines.get(first.way.relay) if first.way.relay else None
            line = line or next(iter(lines.values()))
            stream, seen_at = line.stream, line.seen_at
        elif first.way.address is not None:
            stream, seen_at = first.channel.stream, None
        else:
            return None
        if (local := stream.share_port()) is None or local.is_loopback:
            return None
        attempt = self._attempts[device] = _Attempt(id, step is PunchStep.OFFER, local)
        self._changed.fire()
        self._send(device, id, step, seen_at)
        return attempt

    def _end(self, device: DeviceId, attempt: _Attempt) -> None:
        if self._attempts.get(device) is attempt:
            del self._attempts[device]

    def _send(self, device: DeviceId, id: bytes, step: PunchStep, seen_at: Address | None = None) -> None:
        self._peers.route(
            device, RoutedPunch(device, len(self._ledger.roster.members), self._own_id, id, step, seen_at)
        )

    async def _await(self, device: DeviceId, attempt: _Attempt, step: PunchStep) -> RoutedPunch | None:
        def is_replaced() -> bool:
            return self._attempts.get(device) is not attempt

        await self._changed.until(lambda: step in attempt.heard or is_replaced(), trio.current_time() + STEP_S)
        return None if is_replaced() else attempt.heard.get(step)

    async def _open(self, attempt: _Attempt, theirs: RoutedPunch) -> socket.socket | None:
        if (remote := theirs.seen_at) is not None and self._port.network.allows(remote):
            with suppress(Disconnected):
                return await open_from(attempt.local, remote)
        return None


class PunchProtocol(PeerProtocol):
    """Gives the puncher its messages, with the connection on which each came."""

    def __init__(self, peer: Peer, puncher: Puncher) -> None:
        self._peer, self._puncher = peer, puncher

    def handlers(self) -> Handlers:
        return {RoutedPunch: lambda message: self._puncher.hear(self._peer, message)}
