"""Whom to ask for a place in the tree: the nearest that has room, and of those the shallowest."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol
from zlib import crc32

from oceanfs.keys.identity import DeviceId

DEPTH_COST_S = 0.01
"""One more level of depth counts as this much round-trip time."""
LAST_RESORT_S = 10.0
MAX_DEPTH = 16


@dataclass(frozen=True, slots=True)
class TreePlace:
    """Where a device says that it is in the tree. This is only a hint: the device decides when it is asked."""

    parent: DeviceId | None = None
    depth: int | None = None
    """The depth is 0 for a voter, and None if no chain of parents leads to one."""
    has_room: bool = False
    can_make_room: bool = False
    """The device is full, but a child that feeds nobody would give way to one that does."""


@dataclass(frozen=True, slots=True)
class Choice:
    """A possible parent. Its cost is the round trip to it, plus a charge for its depth and for any doubt."""

    device: DeviceId
    depth: int
    cost_s: float


class PeerHints(Protocol):
    """What the driver knows of the other members."""

    def places(self) -> Mapping[DeviceId, TreePlace]:
        """Returns the other members' places, as last heard."""

    def guess_s(self, device: DeviceId) -> float:
        """Guesses the round trip to a device, before one has been measured."""


class ParentChooser:
    """Ranks possible parents, and remembers which to avoid for a time."""

    def __init__(self, own_id: DeviceId, hints: PeerHints) -> None:
        self._own_id, self._hints = own_id, hints
        self._measured_s: dict[DeviceId, float] = {}
        self._excess_s: dict[float, float] = {}
        """How far each guess last fell short. Without it, any stranger would seem nearer than a device once tried."""
        self._avoided_until_s: dict[DeviceId, float] = {}
        self._lost_until_s: dict[DeviceId, float] = {}

    def note_round_trip(self, device: DeviceId, taken_s: float) -> None:
        self._measured_s[device] = taken_s = min(taken_s, self._measured_s.get(device, math.inf))
        guess_s = self._hints.guess_s(device)
        self._excess_s[guess_s] = max(taken_s - guess_s, 0)

    def avoid(self, device: DeviceId, until_s: float, *, is_lost: bool = False) -> None:
        """Leaves a device out until then. If it `is_lost`, the places of those below it are probably out of date."""
        self._avoided_until_s[device] = max(until_s, self._avoided_until_s.get(device, until_s))
        if is_lost:
            self._lost_until_s[device] = until_s

    def next_retry_s(self, now_s: float) -> float:
        return min((each for each in self._avoided_until_s.values() if each > now_s), default=math.inf)

    def cost_s(self, device: DeviceId, depth: int) -> float:
        if (trip_s := self._measured_s.get(device)) is None:
            guess_s = self._hints.guess_s(device)
            trip_s = guess_s + max((by_s for each, by_s in self._excess_s.items() if each <= guess_s), default=0)
        return trip_s + DEPTH_COST_S * depth

    def is_farther(self, device: DeviceId, *, than: DeviceId) -> bool:
        return self._hints.guess_s(device) > self._hints.guess_s(than)

    def ranked(self, deepest: int, now_s: float, *, may_displace: bool = False) -> list[Choice]:
        """Returns parents for a child that may be at most that deep, best first. Devices break ties differently."""
        places, found = self._hints.places(), []
        lost = {device for device, until_s in self._lost_until_s.items() if until_s > now_s}
        for device, place in places.items():
            is_open = place.has_room or (may_displace and place.can_make_room)
            if not is_open or place.depth is None or place.depth >= deepest:
                continue
            above = set(_ancestors(place, places))
            if self._own_id not in above and self._avoided_until_s.get(device, now_s) <= now_s:
                doubt_s = 0 if place.has_room and lost.isdisjoint(above) else LAST_RESORT_S
                found.append(Choice(device, place.depth, self.cost_s(device, place.depth) + doubt_s))
        return sorted(found, key=lambda each: (each.cost_s, crc32(each.device + self._own_id) % 65_521, each.device))


def _ancestors(place: TreePlace | None, places: Mapping[DeviceId, TreePlace]) -> Iterator[DeviceId]:
    """The walk is bounded, since places of different ages can form a cycle."""
    for _ in range(MAX_DEPTH):
        if place is None or place.parent is None:
            return
        yield place.parent
        place = places.get(place.parent)
