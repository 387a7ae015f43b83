"""Passes bytes between the two ends of each call.

It peeks at what has come, sends what the other socket takes, and only then discards that much. So one buffer serves
every call, and an end that does not read holds up its partner through TCP, at no cost in this process's memory.
"""

import socket
from contextlib import suppress

import trio

from oceanfs.net.rate_limit import RateLimit

PIECE_BYTES = 256 << 10
IDLE_S = 180
"""Members probe each other every few seconds, but a newcomer may wait two minutes in silence to be admitted."""


class Splicer:
    """Carries all of a relay's calls, within one rate."""

    def __init__(self, bytes_per_s: int) -> None:
        self._limit, self._buffer = RateLimit(), memoryview(bytearray(PIECE_BYTES))
        self._limit.configure(bytes_per_s)
        self._piece_bytes = min(self._limit.piece_bytes or PIECE_BYTES, PIECE_BYTES)

    async def splice(self, one: socket.socket, other: socket.socket) -> None:
        """Returns when both directions have ended, or nothing has passed for `IDLE_S`."""
        async with trio.open_nursery() as nursery:
            nursery.cancel_scope.relative_deadline = IDLE_S
            nursery.start_soon(self._pump, one, other, nursery.cancel_scope)
            nursery.start_soon(self._pump, other, one, nursery.cancel_scope)

    async def _pump(self, source: socket.socket, sink: socket.socket, idle: trio.CancelScope) -> None:
        """A failure ends only this direction, since the other may still hold an end's last words."""
        with suppress(OSError):
            while size_bytes := await self._pass_piece(source, sink):
                if idle.relative_deadline < IDLE_S - 1:
                    idle.relative_deadline = IDLE_S
                await self._limit.pay(size_bytes)  # This also gives the other calls their turn.
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)

    async def _pass_piece(self, source: socket.socket, sink: socket.socket) -> int:
        while True:
            try:
                waiting_bytes = source.recv_into(self._buffer, self._piece_bytes, socket.MSG_PEEK)
            except BlockingIOError:
                await trio.lowlevel.wait_readable(source)
                continue
            try:
                sent_bytes = waiting_bytes and sink.send(self._buffer[:waiting_bytes], socket.MSG_NOSIGNAL)
            except BlockingIOError:
                await trio.lowlevel.wait_writable(sink)
                continue
            return sent_bytes and source.recv_into(self._buffer, sent_bytes, socket.MSG_TRUNC)
