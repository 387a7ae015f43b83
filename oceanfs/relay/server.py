"""The relay itself. It only accepts connections: nothing that a caller says makes it connect anywhere."""

import hmac
import logging
import socket
from collections import Counter
from contextlib import closing, suppress
from dataclasses import dataclass, field

import trio

from oceanfs.errors import OceanError
from oceanfs.history.relay_address import RelaySecret
from oceanfs.keys.identity import Identity, derive
from oceanfs.net.sockets import accept
from oceanfs.net.tls import TlsContexts, TlsStream
from oceanfs.relay.names import RendezvousName, name_for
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
from oceanfs.relay.splicer import Splicer

log = logging.getLogger(__name__)

MAX_UNPROVEN = 256
"""At most this many connections have yet to show the secret."""
MAX_RINGING = 32
"""One line is party to at most this many calls that wait for an end."""
SILENT_LINE_S = 3 * PING_S
ACCEPT_RETRY_S = 0.1


def secret_of(identity: Identity) -> RelaySecret:
    return RelaySecret(derive(identity.seed, "relay secret")[:16])


@dataclass(frozen=True, slots=True)
class RelayLimits:
    """What a relay's owner lets all its users together have."""

    connections: int
    """A waiting device takes one, and a call two."""
    bytes_per_s: int
    """0 is no limit."""


class _Line:
    def __init__(self) -> None:
        self.scope = trio.CancelScope()
        self.ringing = 0
        self.outbox, self.posted = trio.open_memory_channel[RelayMessage](4 * MAX_RINGING)

    def post(self, message: RelayMessage) -> None:
        """A device that does not read is dropped."""
        try:
            self.outbox.send_nowait(message)
        except trio.WouldBlock:
            self.scope.cancel()


@dataclass(slots=True)
class _Call:
    ends: list[TlsStream] = field(default_factory=list)
    has_both: trio.Event = field(default_factory=trio.Event)
    is_over: trio.Event = field(default_factory=trio.Event)


class RelayServer:
    """Keeps the lines of the devices that know its secret, and joins the two ends of each call."""

    def __init__(self, identity: Identity, limits: RelayLimits) -> None:
        self._context, self._secret, self._limits = TlsContexts(identity).server, secret_of(identity), limits
        self._splicer = Splicer(limits.bytes_per_s)
        self._unproven: dict[trio.CancelScope, str] = {}
        """The connections that have yet to show the secret, oldest first, with the host of each."""
        self._proven = 0
        self._lines: dict[RendezvousName, _Line] = {}
        self._ringing: dict[CallId, _Call] = {}

    async def run(self, listener: socket.socket) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                try:
                    plain = await accept(listener)
                except OSError:  # The machine is short of descriptors or memory, or the caller's network has gone.
                    await trio.sleep(ACCEPT_RETRY_S)
                else:
                    nursery.start_soon(self._serve, plain, nursery)

    async def _serve(self, plain: socket.socket, nursery: trio.Nursery) -> None:
        try:
            with closing(plain):
                stream = TlsStream(plain, self._context, server=True)
                if isinstance(opening := await self._opening(stream), OpenLine | TakeCall):
                    await self._admit(stream, opening, nursery)
        except* (OceanError, OSError, trio.TooSlowError):
            pass  # Logging this would let any caller fill the disk.
        except* Exception:
            log.exception("a connection failed")

    async def _opening(self, stream: TlsStream) -> RelayMessage | None:
        """Drops the oldest from the busiest host if need be, so that idle connections cannot keep a device out."""
        if len(self._unproven) >= MAX_UNPROVEN:
            ((busiest, _),) = Counter(self._unproven.values()).most_common(1)
            oldest = next(scope for scope, host in self._unproven.items() if host == busiest)
            del self._unproven[oldest]
            oldest.cancel()
        with trio.move_on_after(ANSWER_S) as scope:
            self._unproven[scope] = stream.remote_host
            try:
                await stream.handshake()
                return await receive_frame(stream)
            finally:
                self._unproven.pop(scope, None)
        return None

    async def _admit(self, stream: TlsStream, opening: OpenLine | TakeCall, nursery: trio.Nursery) -> None:
        if not hmac.compare_digest(opening.secret, self._secret):
            return await _deny(stream, DenialCause.WRONG_SECRET)
        is_back = isinstance(opening, OpenLine) and name_for(opening.ticket) in self._lines
        if self._proven >= self._limits.connections and not is_back:
            return await _deny(stream, DenialCause.FULL)
        self._proven += 1
        try:
            if isinstance(opening, OpenLine):
                return await self._keep_line(stream, name_for(opening.ticket), nursery)
            return await self._take_call(stream, opening.call)
        finally:
            self._proven -= 1

    async def _keep_line(self, stream: TlsStream, name: RendezvousName, calls: trio.Nursery) -> None:
        async def send_posted() -> None:
            async for message in line.posted:
                await send_frame(stream, message)

        line = _Line()
        line.post(LineOpened(stream.remote_address()))
        if name in self._lines:  # The device has moved, and its old line may never be closed.
            self._lines[name].scope.cancel()
        self._lines[name] = line
        try:
            with line.scope:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(send_posted)
                    await self._hear(stream, line, calls)
                    line.scope.cancel()
        finally:
            if self._lines.get(name) is line:
                del self._lines[name]

    async def _hear(self, stream: TlsStream, line: _Line, calls: trio.Nursery) -> None:
        while True:
            await trio.lowlevel.checkpoint()
            line.scope.relative_deadline = SILENT_LINE_S
            match await receive_frame(stream):
                case LinePing():
                    line.post(LinePing())
                case PlaceCall(call, name):
                    line.post(CallPlaced(call, self._ring(call, line, self._lines.get(name), calls)))
                case _:
                    return

    def _ring(self, id: CallId, caller: _Line, called: _Line | None, calls: trio.Nursery) -> bool:
        if called is None or max(caller.ringing, called.ringing) >= MAX_RINGING:
            return False
        if id in self._ringing or len(self._ringing) >= self._limits.connections:
            return False
        call = self._ringing[id] = _Call()
        caller.ringing += 1
        called.ringing += 1
        called.post(IncomingCall(id))
        calls.start_soon(self._run_call, id, call, (caller, called))
        return True

    async def _take_call(self, stream: TlsStream, id: CallId) -> None:
        if (call := self._ringing.get(id)) is None or call.has_both.is_set():
            return await _deny(stream, DenialCause.NO_SUCH_CALL)
        call.ends.append(stream)
        if len(call.ends) == 2:
            call.has_both.set()
        return await call.is_over.wait()

    async def _run_call(self, id: CallId, call: _Call, lines: tuple[_Line, _Line]) -> None:
        with trio.move_on_after(ANSWER_S):
            await call.has_both.wait()
        del self._ringing[id]
        for line in lines:
            line.ringing -= 1
        try:
            with suppress(OceanError, OSError, trio.TooSlowError):
                if call.has_both.is_set():
                    await self._splicer.splice(*await _leave_tls(call.ends))
        finally:
            call.is_over.set()


async def _deny(stream: TlsStream, cause: DenialCause) -> None:
    with trio.move_on_after(ANSWER_S):
        await send_frame(stream, RelayDenial(cause))


async def _leave_tls(ends: list[TlsStream]) -> list[socket.socket]:
    with trio.fail_after(ANSWER_S):
        for end in ends:
            await send_frame(end, CallReady())
        for end in ends:
            await trio.lowlevel.wait_readable(end.plain)
            if end.plain.recv(len(GO)) != GO:
                raise ConnectionResetError
    return [end.plain for end in ends]
