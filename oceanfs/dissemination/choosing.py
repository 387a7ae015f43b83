"""Whom to ask for a place in the tree: the nearest that has room, and of those the shallowest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol
from zlib import crc32

from oceanfs.keys.identity import DeviceId

DEPTH_COST_S = 0.01
"""What one more level is worth in round-trip time."""
MAX_DEPTH = 16


@dataclass(frozen=True, slots=True)
class Seat:
    """A device's own word on its place. It is only a hint: the device decides when it is asked."""

    parent: DeviceId | None = None
    depth: int | None = None
    """0 for a voter. None if no chain of parents leads to one."""
    has_room: bool = False


class Surroundings(Protocol):
    def seats(self) -> Mapping[DeviceId, Seat]:
        """Of the other members, as last heard."""

    def guess_s(self, device: DeviceId) -> float:
        """A round trip, before one has been measured."""


class Choosing:
    def __init__(self, own_id: DeviceId, surroundings: Surroundings) -> None:
        self._own_id, self._surroundings = own_id, surroundings
        self._measured_s: dict[DeviceId, float] = {}
        self._avoided_until_s: dict[DeviceId, float] = {}

    def note_round_trip(self, device: DeviceId, taken_s: float) -> None:
        self._measured_s[device] = min(taken_s, self._measured_s.get(device, math.inf))

    def avoid(self, device: DeviceId, until_s: float) -> None:
        self._avoided_until_s[device] = max(until_s, self._avoided_until_s.get(device, until_s))

    def next_pardon_s(self, now_s: float) -> float:
        return min((each for each in self._avoided_until_s.values() if each > now_s), default=math.inf)

    def cost_s(self, device: DeviceId, depth: int) -> float:
        measured_s = self._measured_s.get(device)
        return (self._surroundings.guess_s(device) if measured_s is None else measured_s) + DEPTH_COST_S * depth

    def ranked(self, deepest: int, now_s: float) -> list[tuple[float, DeviceId]]:
        """Costs and parents, for a child that may be at most that deep. Equals come in an order of its own."""
        seats, found = self._surroundings.seats(), []
        for device, seat in seats.items():
            is_open = seat.has_room and self._avoided_until_s.get(device, now_s) <= now_s
            if is_open and seat.depth is not None and seat.depth < deepest and not self._is_below(device, seats):
                found.append((self.cost_s(device, seat.depth), crc32(device + self._own_id) % 65_521, device))
        return [(cost_s, device) for cost_s, _, device in sorted(found)]

    def _is_below(self, device: DeviceId, seats: Mapping[DeviceId, Seat]) -> bool:
        for _ in range(MAX_DEPTH):
            parent = seats[device].parent
            if parent is None or parent not in seats:
                return parent == self._own_id
            device = parent
        return False
