"""Answers the port for a folder and all those nested in it. Each caller names its volume in the handshake."""

import logging
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

from oceanfs.connections.stranger_limits import StrangerLimits
from oceanfs.errors import OceanError
from oceanfs.history.roster import Aguid
from oceanfs.net.channel import Channel, Endpoint
from oceanfs.net.sockets import Disconnected, accept
from oceanfs.peers.port import Port
from oceanfs.runtime.signal import Signal

log = logging.getLogger(__name__)

TakeCall = Callable[[Channel], object]


class Acceptor:
    """Keeps the port open while any volume takes calls, and gives each call to the volume that it is for."""

    def __init__(self, endpoint: Endpoint, port: Port, strangers: StrangerLimits) -> None:
        self._endpoint, self._port, self._strangers = endpoint, port, strangers
        self._takers: dict[Aguid, TakeCall] = {}
        self._changed = Signal()
        self._is_answering = False

    @contextmanager
    def serving(self, volume: Aguid, take_call: TakeCall) -> Iterator[None]:
        """Opens the port for a volume. `take_call` must not wait, and must see that the channel is closed."""
        self._port.open()
        self._takers[volume] = take_call
        self._changed.fire()
        try:
            yield
        finally:
            del self._takers[volume]
            self._changed.fire()

    async def until_idle(self) -> None:
        await self._changed.until(lambda: not (self._takers or self._is_answering))

    async def run(self) -> None:
        while True:
            await self._changed.until(lambda: self._takers)
            self._is_answering = True
            try:
                self._port.open()
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._answer, nursery)
                    await self._changed.until(lambda: not self._takers)
                    nursery.cancel_scope.cancel()
            finally:
                self._is_answering = False
                self._port.close()
                self._changed.fire()

    async def _answer(self, nursery: trio.Nursery) -> None:
        assert self._port.listener is not None
        while True:
            await self._strangers.pace_handshake()
            plain = await accept(self._port.listener)
            try:
                host = plain.getpeername()[0]
            except OSError:
                plain.close()
            else:
                nursery.start_soon(self._shake_hands, plain, host.removeprefix("::ffff:"))

    async def _shake_hands(self, plain: socket.socket, host: str) -> None:
        with self._strangers.counting(host):
            try:
                channel = await self._endpoint.handshake(plain, dialled=False, volumes=self._takers)
            except Disconnected:
                pass
            except OceanError as refusal:
                self._strangers.complain(refusal)
            except Exception:
                log.exception("connection failed")
            else:
                self._takers[channel.volume](channel)
