"""Judges each grant by what really happened, and knows nothing of promises."""

from collections import defaultdict
from dataclasses import dataclass

from oceanfs.history.vector import Vector
from oceanfs.keys.identity import DeviceId
from oceanfs.locking.ranges import Region
from testkit.simulation.clock import Clock

SETTLE_S = 20.0
"""This long after a fault between two devices has ended, their locks must exclude each other again."""


class TwoHolders(AssertionError):
    """Two devices that were in touch held locks that conflict."""


class StaleGrant(AssertionError):
    """A lock was granted before its device showed what an earlier holder wrote."""


class Stuck(AssertionError):
    """A request was not decided in time."""


class Starved(AssertionError):
    """A waiter was passed too often."""


class Wasteful(AssertionError):
    """A lock that nobody else wanted was refused, or cost a message each time."""


@dataclass(frozen=True, slots=True)
class _Write:
    device: DeviceId
    region: Region
    counter: int
    time_s: float


class Referee:
    """Holds two devices to exclusion and freshness whenever no fault has lately come between them."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.held: dict[DeviceId, list[Region]] = defaultdict(list)
        self._writes: dict[tuple[DeviceId, Region], _Write] = {}
        self._excused_until_s: dict[frozenset[DeviceId], float] = defaultdict(lambda: SETTLE_S)
        self.checked = 0

    def excuse(self, one: DeviceId, other: DeviceId, duration_s: float) -> None:
        pair = frozenset((one, other))
        self._excused_until_s[pair] = max(self._excused_until_s[pair], self._clock.now_s + duration_s + SETTLE_S)

    def note_write(self, device: DeviceId, region: Region, counter: int) -> None:
        self._writes[device, region] = _Write(device, region, counter, self._clock.now_s)

    def check_grant(self, device: DeviceId, region: Region, shown: Vector) -> None:
        for other, regions in self.held.items():
            if other != device and self._is_bound(device, other, self._clock.now_s):
                self.checked += 1
                if any(map(region.conflicts_with, regions)):
                    raise TwoHolders(f"{device!r} got {region} while {other!r} holds {regions}.")
        for write in self._writes.values():
            is_due = write.region.conflicts_with(region) and self._is_bound(device, write.device, write.time_s)
            if is_due and shown[write.device] < write.counter:
                raise StaleGrant(f"{device!r} got {region} without {write}.")

    def _is_bound(self, one: DeviceId, other: DeviceId, since_s: float) -> bool:
        return since_s > self._excused_until_s[frozenset((one, other))]
