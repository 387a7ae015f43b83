"""What stands in for the operating system under simulated devices: sockets, TLS, threads and the clocks."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import trio
from pytest import MonkeyPatch

from oceanfs.connections import acceptor, connections
from oceanfs.keys.identity import DeviceId
from oceanfs.net import channel
from oceanfs.net.address import DEFAULT_PORT, Address
from oceanfs.net.sockets import Disconnected
from oceanfs.peers.port import Port
from testkit.simulation.geography import Place

EPOCH_NS = 1_800_000_000 * 10**9
TAG_END = 4 + 3
"""In a frame: after its length, the format, and the array's header."""


@dataclass(eq=False)
class Machine:
    """The simulated computer under one device: its address, and the bytes that it has sent."""

    id: DeviceId
    place: Place
    listener: "Listener | None" = None
    sent_bytes: Counter[str] = field(default_factory=Counter)
    """By kind of message, with the framing."""
    tap: Callable[[DeviceId, bytes], None] | None = None

    @property
    def address(self) -> Address:
        return Address(self.place.host, DEFAULT_PORT)


CURRENT_MACHINE: ContextVar[Machine] = ContextVar("machine")
"""Of the running task."""


class Listener:
    """A machine's simulated listening socket."""

    def __init__(self, machine: Machine) -> None:
        self._machine, machine.listener = machine, self
        self.ring, self.callers = trio.open_memory_channel["Connection"](math.inf)

    def getsockname(self) -> tuple[str, int]:
        """Loopback, so that a simulated device neither watches the real network nor asks its router for a port."""
        return "127.0.0.1", DEFAULT_PORT

    def close(self) -> None:
        self._machine.listener = None


class Connection:
    """One end of a connection, as both the socket and the TlsStream. It has delay, and no limit on its rate."""

    other: "Connection"
    held_back_s = 0.0

    def __init__(self, here: Machine, there: Machine, *, is_server: bool) -> None:
        self._here, self._there, self._is_server = here, there, is_server
        self._delay_s, self.remote_host = here.place.delay_s(there.place), there.place.host
        self.last_heard_s, self.is_trusted = trio.current_time(), False
        self._coming: deque[tuple[float, bytes | None]] = deque()
        self._arrived, self._reader = bytearray(), trio.lowlevel.ParkingLot()

    def getpeername(self) -> tuple[str, int]:
        return self.remote_host, 0

    def share_port(self) -> None:
        """There are no routers here, so a simultaneous open is never tried."""

    def server_id(self) -> DeviceId:
        return self._there.id

    async def handshake(self) -> None:
        """The three flights of TLS 1.3."""
        for is_mine in (not self._is_server, self._is_server, not self._is_server):
            if is_mine:
                self._put(b"\0")
            else:
                await self.receive(1)

    async def send(self, data: bytes) -> None:
        for frame in frames_in(data):
            self._here.sent_bytes[kind_of(frame)] += len(frame)
            if self._here.tap is not None:
                self._here.tap(self._there.id, frame)
        self._put(data)

    async def receive(self, size_bytes: int) -> bytearray:
        while len(self._arrived) < size_bytes:
            if not self._coming:
                await self._reader.park()
            due_s, data = self._coming[0]
            if due_s > trio.current_time():
                await trio.sleep_until(due_s)
            if data is None:
                raise Disconnected("the connection was closed")
            self._coming.popleft()
            self._arrived += data
            self.last_heard_s = trio.current_time()
        taken = self._arrived[:size_bytes]
        del self._arrived[:size_bytes]
        return taken

    def close(self) -> None:
        self._put(None)

    def _put(self, data: bytes | None) -> None:
        self.other._coming.append((trio.current_time() + self._delay_s, data))
        self.other._reader.unpark()


def frames_in(data: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(data):
        yield data[start : (start := start + 4 + int.from_bytes(data[start : start + 4]))]


_KINDS: dict[bytes, str] = {}


def kind_of(frame: bytes) -> str:
    """A message opens with its tag, so one of each kind is decoded."""
    if (opening := frame[4:TAG_END]) not in _KINDS:
        _KINDS[opening] = type(channel.decode_message(frame[4:])).__name__
    return _KINDS[opening]


@contextmanager
def simulated(machines: list[Machine]) -> Iterator[None]:
    """Inside `trio.run`, on a virtual clock. Computing and the disk take no time."""
    by_address = {machine.address: machine for machine in machines}

    async def connect(address: Address) -> Connection:
        here, there = CURRENT_MACHINE.get(), by_address[address]
        await trio.sleep(2 * here.place.delay_s(there.place))
        if there.listener is None:
            raise Disconnected("nothing answers there")
        near, far = Connection(here, there, is_server=False), Connection(there, here, is_server=True)
        near.other, far.other = far, near
        there.listener.ring.send_nowait(far)
        return near

    async def in_this_thread(function: Callable[..., Any], *arguments: object) -> Any:
        await trio.lowlevel.checkpoint()
        return function(*arguments)

    now_s = trio.lowlevel.current_clock().current_time
    with MonkeyPatch.context() as patch:
        patch.setattr(connections, "connect", connect)
        patch.setattr(acceptor, "accept", lambda listener: listener.callers.receive())
        patch.setattr(Port, "_listen", lambda port, address: (Listener(CURRENT_MACHINE.get()), address))
        patch.setattr(channel, "TlsStream", lambda wire, context, server: wire)
        patch.setattr(trio.to_thread, "run_sync", in_this_thread)
        patch.setattr(time, "monotonic", now_s)
        patch.setattr(time, "monotonic_ns", lambda: int(now_s() * 1e9))
        patch.setattr(time, "clock_gettime_ns", lambda clock: int(now_s() * 1e9))
        patch.setattr(time, "clock_gettime", lambda clock: now_s())
        patch.setattr(time, "thread_time", lambda: 0.0)
        patch.setattr(time, "time", lambda: EPOCH_NS / 1e9 + now_s())
        patch.setattr(time, "time_ns", lambda: EPOCH_NS + int(now_s() * 1e9))
        yield
