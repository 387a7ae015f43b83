"""Messages over an authenticated connection, each framed by its length."""

import math
import os
import socket
from collections.abc import AsyncIterator, Container
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass, field, replace

import trio

from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import OceanError
from oceanfs.history.roster import Aguid
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import sign
from oceanfs.net.messages import PROTOCOL, Challenge, Claim, Message, Proof, Refusal, decode_message, encode_message
from oceanfs.net.rate_limit import RateLimit
from oceanfs.net.sockets import Disconnected
from oceanfs.net.tls import TlsContexts, TlsStream

HANDSHAKE_TIMEOUT_S = 10
MAX_HANDSHAKE_FRAME_BYTES = 4 << 10
MAX_STRANGER_FRAME_BYTES = 1 << 20
MAX_MEMBER_FRAME_BYTES = 32 << 20
BULK_BYTES = 32 << 10
RUN_FRAMES = 16

OTHER_VOLUME = "it serves another volume"


class OlderProtocol(OceanError):
    """The peer speaks an earlier protocol than this device does."""

    def __init__(self) -> None:
        super().__init__("The other device runs an older OceanFS; upgrade it there.")


@dataclass(slots=True)
class Traffic:
    """The byte counts and the rate limits that all of a device's connections share."""

    sent_bytes: int = 0
    received_bytes: int = 0
    upload: RateLimit = field(default_factory=RateLimit)
    download: RateLimit = field(default_factory=RateLimit)


class _FrameRun:
    """Counts frames in one direction, to yield only after a run of them. Yielding costs more than a small message."""

    _size_bytes = 0

    def add(self, size_bytes: int) -> None:
        self._size_bytes += max(size_bytes, BULK_BYTES // RUN_FRAMES)

    async def go_on(self) -> None:
        if self._size_bytes < BULK_BYTES:
            await trio.lowlevel.checkpoint_if_cancelled()
        else:
            self._size_bytes = 0
            await trio.lowlevel.checkpoint()


class Channel:
    """One connection's stream of messages."""

    remote: DeviceId
    """The handshake proved this identity. Whether it is a member is for the caller to decide."""
    volume: Aguid
    """The volume that the caller named in the handshake."""

    def __init__(self, stream: TlsStream, traffic: Traffic, *, dialled: bool) -> None:
        self.stream, self.dialled = stream, dialled
        self.max_frame_bytes = MAX_HANDSHAKE_FRAME_BYTES
        self._bulk_ended_s = -math.inf
        self._is_sending_bulk = self._is_receiving_bulk = False
        self.traffic = traffic
        self._sending = trio.StrictFIFOLock()
        self._sent, self._received = _FrameRun(), _FrameRun()

    @property
    def last_bulk_s(self) -> float:
        """When part of a large frame last passed, either way. Under a limit one frame can take many seconds."""
        sent_s = self.stream.last_sent_s if self._is_sending_bulk else -math.inf
        return max(self._bulk_ended_s, sent_s, self.stream.last_heard_s if self._is_receiving_bulk else -math.inf)

    def trust(self) -> None:
        """Treats the other end as a member. Only members share the limits, so a stranger cannot use them up."""
        self.max_frame_bytes, self.stream.is_trusted = MAX_MEMBER_FRAME_BYTES, True
        self.stream.upload, self.stream.download = self.traffic.upload, self.traffic.download

    async def send(self, *messages: Message) -> None:
        bodies = [encode_message(message) for message in messages]
        frames = b"".join(part for body in bodies for part in (len(body).to_bytes(4), body))
        try:
            self._sending.acquire_nowait()
        except trio.WouldBlock:
            await self._sending.acquire()
        try:
            self._sent.add(len(frames))
            await self._sent.go_on()
            self._is_sending_bulk = len(frames) >= BULK_BYTES
            await self.stream.send(frames)
            self._is_sending_bulk = False
        finally:
            self._sending.release()
        self.traffic.sent_bytes += len(frames)
        self._note_size(len(frames))

    async def receive(self) -> Message:
        return decode_message(await self.receive_frame())

    async def receive_greeting(self) -> Message:
        """Returns the first message after the handshake, or raises `OlderProtocol` or `NewerFormat`."""
        message = decode_message(frame := await self.receive_frame())
        if frame[0] < PROTOCOL and not isinstance(message, Refusal):
            raise OlderProtocol
        return message

    async def receive_frame(self) -> bytearray:
        await self._received.go_on()
        size_bytes = int.from_bytes(await self.stream.receive(4))
        if size_bytes > self.max_frame_bytes:
            raise Malformed(f"A message of {size_bytes} bytes is over the limit of {self.max_frame_bytes}.")
        self._is_receiving_bulk = size_bytes >= BULK_BYTES
        body = await self.stream.receive(size_bytes)
        self._is_receiving_bulk = False
        self._received.add(size_bytes)
        self.traffic.received_bytes += 4 + size_bytes
        self._note_size(size_bytes)
        return body

    def _note_size(self, size_bytes: int) -> None:
        if size_bytes >= BULK_BYTES:
            self._bulk_ended_s = trio.current_time()


class Endpoint:
    """This device's end of its connections.

    The server is proved by its TLS certificate. Python's `ssl` cannot accept an unknown client certificate, so the
    caller instead signs the server's key and a fresh nonce inside the session.
    """

    def __init__(self, identity: Identity, volume: Aguid, outer: "Endpoint | None" = None) -> None:
        """A nested folder's endpoint has the certificate and the rate limits of its parent's, which is `outer`."""
        self._identity, self._volume = identity, volume
        self._contexts: TlsContexts = outer._contexts if outer else TlsContexts(identity)
        self.traffic: Traffic = replace(outer.traffic, sent_bytes=0, received_bytes=0) if outer else Traffic()

    @asynccontextmanager
    async def channel(self, plain: socket.socket, *, dialled: bool) -> AsyncIterator[Channel]:
        channel = await self.handshake(plain, dialled=dialled, volumes=(self._volume,))
        with closing(channel.stream):
            yield channel

    async def handshake(self, plain: socket.socket, *, dialled: bool, volumes: Container[Aguid]) -> Channel:
        """Returns an open channel, or closes the socket and raises. A caller may name any of `volumes`."""
        stream = TlsStream(plain, self._contexts.client if dialled else self._contexts.server, server=not dialled)
        channel = Channel(stream, self.traffic, dialled=dialled)
        try:
            with trio.move_on_after(HANDSHAKE_TIMEOUT_S):
                await stream.handshake()
                await (self._prove(channel) if dialled else self._challenge(channel, volumes))
                channel.max_frame_bytes = MAX_STRANGER_FRAME_BYTES
                return channel
            raise Disconnected("what listens there does not answer as OceanFS")
        except BaseException:
            stream.close()
            raise

    async def _prove(self, channel: Channel) -> None:
        server, challenge = channel.stream.server_id(), await channel.receive()
        if not isinstance(challenge, Challenge):
            raise Malformed("A connection did not open with a challenge.")
        await channel.send(Proof(sign(self._identity, Claim(self._volume, self._identity.id, server, challenge.nonce))))
        channel.remote, channel.volume = server, self._volume

    async def _challenge(self, channel: Channel, volumes: Container[Aguid]) -> None:
        nonce = os.urandom(32)
        await channel.send(Challenge(nonce))
        proof = await channel.receive()
        if not isinstance(proof, Proof):
            raise Malformed("A caller did not answer the challenge.")
        claim = proof.claim.body
        if (claim.server, claim.nonce) != (self._identity.id, nonce) or not proof.claim.is_authentic():
            raise Malformed("A caller did not prove its identity.")
        if claim.volume not in volumes:
            await channel.send(Refusal(OTHER_VOLUME))
            await channel.receive()  # closing on an unread message would reset the connection, refusal and all
            raise Disconnected(OTHER_VOLUME)
        channel.remote, channel.volume = claim.signer, claim.volume
