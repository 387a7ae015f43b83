"""A device's line to a relay, on which it places calls and is told of others'."""

import os
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from typing import TypeVar

import trio

from oceanfs.encoding.shapes import Malformed, NewerFormat
from oceanfs.history.relay_address import RelayAddress
from oceanfs.net.address import Address
from oceanfs.net.sockets import Disconnected, connect
from oceanfs.net.tls import TlsStream, client_context
from oceanfs.relay.names import RelayTicket, RendezvousName
from oceanfs.relay.protocol import (
    ANSWER_S,
    GO,
    PING_S,
    CallId,
    CallPlaced,
    CallReady,
    DenialCause,
    IncomingCall,
    LineOpened,
    LinePing,
    OpenLine,
    PlaceCall,
    RelayDenial,
    RelayMessage,
    TakeCall,
    receive_frame,
    send_frame,
)
from oceanfs.runtime.signal import Signal

Answer = TypeVar("Answer", LineOpened, CallReady)

_DENIALS = {
    DenialCause.WRONG_SECRET: "the relay does not accept the secret in its address",
    DenialCause.FULL: "the relay has as many connections as it allows",
    DenialCause.NO_SUCH_CALL: "the call has lapsed",
}
_NO_ANSWER = f"no answer came within {ANSWER_S} s"
_NOT_A_RELAY = "what answers there is not a relay"


class NotAtRelay(Disconnected):
    """The device that was called has no line to the relay."""


class RelayLine:
    """An open line. Every failure is `Disconnected`, whose words may be shown and hold no secret."""

    def __init__(
        self, relay: RelayAddress, stream: TlsStream, seen_at: Address, on_call: Callable[[CallId], object]
    ) -> None:
        self.relay, self.stream, self._on_call = relay, stream, on_call
        self.seen_at = seen_at
        """Where the relay sees this line come from."""
        self.failure: Disconnected | None = None
        self._changed = Signal()
        self._outbox, self._posted = trio.open_memory_channel[RelayMessage](0)
        self._placed: dict[CallId, bool | None] = {}
        """For each call that is being placed, whether it rings, once the relay has said."""

    async def until_lost(self) -> None:
        await self._changed.until(lambda: self.failure)

    async def call(self, name: RendezvousName) -> socket.socket:
        """Returns a socket whose other end is whoever has that name."""
        self._placed[call := CallId(os.urandom(16))] = None
        try:
            with trio.move_on_after(ANSWER_S):
                await self._outbox.send(PlaceCall(call, name))
                await self._changed.until(lambda: self.failure or self._placed[call] is not None)
        except trio.BrokenResourceError:
            pass  # The line is lost, and `failure` says why.
        finally:
            is_ringing = self._placed.pop(call)
        if is_ringing is None:
            raise Disconnected(str(self.failure or _NO_ANSWER))
        if not is_ringing:
            raise NotAtRelay("that device is not connected to the relay")
        return await take_call(self.relay, call)

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._send)
                await self._receive()
        except* Disconnected as ended:
            self.failure = Disconnected(str(ended.exceptions[0]))
        finally:
            self.failure = self.failure or Disconnected("the line was closed")
            self._posted.close()
            self._changed.fire()

    async def _send(self) -> None:
        while True:
            message: RelayMessage = LinePing()
            with trio.move_on_after(PING_S):
                message = await self._posted.receive()
            await send_frame(self.stream, message)

    async def _receive(self) -> None:
        while True:
            match await _next_frame(self.stream, PING_S + ANSWER_S):
                case IncomingCall(call):
                    self._on_call(call)
                case CallPlaced(call, is_ringing) if call in self._placed:
                    self._placed[call] = is_ringing
                    self._changed.fire()


@asynccontextmanager
async def open_line(
    relay: RelayAddress, ticket: RelayTicket, on_call: Callable[[CallId], object] = lambda call: None
) -> AsyncIterator[RelayLine]:
    """Keeps a line running for the block. An error in the block leaves it as it is, and not in a group."""
    stream, opened = await _open(relay, OpenLine(relay.secret, ticket), LineOpened)
    line, failure = RelayLine(relay, stream, opened.seen_at, on_call), None
    with closing(stream):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(line.run)
            try:
                yield line
            except Exception as error:
                failure = error
            nursery.cancel_scope.cancel()
    if failure is not None:
        raise failure


async def take_call(relay: RelayAddress, call: CallId) -> socket.socket:
    """Returns this end of a call, once the other end has come."""
    stream, _ = await _open(relay, TakeCall(relay.secret, call), CallReady)
    try:
        stream.plain.send(GO, socket.MSG_NOSIGNAL)
    except OSError:
        stream.close()
        raise Disconnected("the connection was closed") from None
    return stream.plain


async def _open(relay: RelayAddress, opening: RelayMessage, expected: type[Answer]) -> tuple[TlsStream, Answer]:
    stream = TlsStream(await connect(Address(relay.host, relay.port)), client_context(), server=False)
    try:
        with trio.move_on_after(ANSWER_S) as limit:
            await stream.handshake()
        if limit.cancelled_caught:
            raise Disconnected(_NO_ANSWER)
        if stream.server_id() != relay.key:  # Nothing has been sent yet, so it does not learn the secret.
            raise Disconnected("what answers there does not have the key in the relay's address")
        await send_frame(stream, opening)
        if isinstance(answer := await _next_frame(stream, ANSWER_S), expected):
            return stream, answer
        raise Disconnected(_DENIALS[answer.cause] if isinstance(answer, RelayDenial) else _NOT_A_RELAY)
    except BaseException:
        stream.close()
        raise


async def _next_frame(stream: TlsStream, patience_s: float) -> RelayMessage:
    await trio.lowlevel.checkpoint()
    with trio.move_on_after(patience_s):
        try:
            return await receive_frame(stream)
        except NewerFormat:
            raise Disconnected("the relay runs a newer OceanFS") from None
        except Malformed:
            raise Disconnected(_NOT_A_RELAY) from None
    raise Disconnected("the relay does not answer")
