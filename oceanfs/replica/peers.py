"""The members that are connected now."""

import statistics
import time

import trio

from oceanfs.encoding.shapes import MAX_INTEGER
from oceanfs.history.chain import CLOCK_SLACK_NS
from oceanfs.history.roster import Roster
from oceanfs.history.units import Units
from oceanfs.history.version import Tip
from oceanfs.keys.identity import DeviceId
from oceanfs.net.channel import Channel
from oceanfs.net.messages import Hello, Message, Probe, Report
from oceanfs.replica.tasks import Signal

MAX_POSTED_MESSAGES = 4096
CROSSED_CALLS_S = 2
"""Two connections to one member within this time are two devices that called each other at once."""


class Peer:
    def __init__(self, channel: Channel, hello: Hello) -> None:
        self.id, self.life, self.channel = channel.remote, hello.life, channel
        self.scope = trio.CancelScope()
        self.since_s = trio.current_time()
        self.tip = hello.tip
        """What it has, or will have once it has read what was sent."""
        self.told_up_to: int | None = None
        """It has sent every commit up to this version, and all that it knew of the election after."""
        self.held: int | None = None
        self.connected: tuple[DeviceId, ...] = ()
        self.report = Report(0, hello.tip, hello.time_ns)
        """Its answer to the latest numbered probe."""
        self._clock_offset_ns = hello.time_ns - time.monotonic_ns()
        self._probes = 0
        self._outbox, self._posted = trio.open_memory_channel[Message](MAX_POSTED_MESSAGES)

    @property
    def time_ns(self) -> int:
        return self._clock_offset_ns + time.monotonic_ns()

    def probe(self) -> int:
        """Asks for a fresh report, and returns the number that it will have."""
        self._probes += 1
        self.post(Probe(self._probes))
        return self._probes

    def note_report(self, report: Report) -> None:
        self._clock_offset_ns = report.time_ns - time.monotonic_ns()
        if report.number:
            self.report = report

    def post(self, message: Message) -> None:
        """Sends without waiting. A peer that does not read is dropped."""
        try:
            self._outbox.send_nowait(message)
        except trio.WouldBlock:
            self.scope.cancel()

    async def send_posted(self) -> None:
        async for message in self._posted:
            await self.channel.send(message)


class Peers:
    def __init__(self, own_id: DeviceId, signal: Signal) -> None:
        self._own_id, self._signal = own_id, signal
        self.by_id: dict[DeviceId, Peer] = {}
        self._all: list[Peer] = []
        """More than `by_id` when two copies of one device are running."""
        self.expecting = False
        """Whether this device is trying to connect, so that waiting for a peer makes sense."""

    def all(self) -> list[Peer]:
        return list(self._all)

    def add(self, peer: Peer) -> bool:
        """False if the connection that is already there should stay. Both ends come to the same answer."""
        rival = next((other for other in self._all if (other.id, other.life) == (peer.id, peer.life)), None)
        if rival is not None:
            crossed = rival.channel.dialled != peer.channel.dialled and peer.since_s - rival.since_s < CROSSED_CALLS_S
            if crossed and rival.channel.dialled == (self._own_id < peer.id):
                return False
            rival.scope.cancel()
            self._all.remove(rival)
        self._all.append(peer)
        self.by_id[peer.id] = peer
        self._signal.fire()
        return True

    def remove(self, peer: Peer) -> None:
        if peer in self._all:
            self._all.remove(peer)
            self.by_id = {each.id: each for each in self._all}
            self._signal.fire()

    def reachable(self, roster: Roster) -> Units:
        """The weight of this device, its peers, and theirs."""
        further = (device for peer in self.by_id.values() for device in peer.connected)
        return roster.units_of({self._own_id, *self.by_id, *further})

    def time_ns(self, tip: Tip) -> int:
        """This device's clock if it is near the median of those in reach, and otherwise that median.

        Of two medians the earlier counts, unless the newest version disproves it.
        """
        clocks = [time.time_ns(), *(peer.time_ns for peer in self.by_id.values())]
        early, late = statistics.median_low(clocks), statistics.median_high(clocks)
        is_behind = early < tip.version.body.clock_ns - CLOCK_SLACK_NS <= late
        agreed = late if is_behind else early
        return min(max(clocks[0] if abs(clocks[0] - agreed) <= CLOCK_SLACK_NS else agreed, 0), MAX_INTEGER)
