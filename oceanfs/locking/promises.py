"""The promises that one other device has made to this one. Forgetting a promise is always safe: it costs an ask."""

from dataclasses import dataclass, field

from oceanfs.history.vector import Vector
from oceanfs.locking.ranges import RangeSet, Region

MAX_KEYS = 4096
"""Past this many, the key that was used longest ago is forgotten. A file has two."""
MAX_RANGES = 1024
"""Past this many ranges of one key, all but the newest are forgotten."""


@dataclass(slots=True)
class _Promised:
    ranges: RangeSet = field(default_factory=RangeSet)
    unseen: Vector | None = None
    """What that device wrote under its locks, until this one is known to show it."""


class PromisedRegions:
    """The regions in which a device will grant no conflicting lock without first asking this one."""

    def __init__(self) -> None:
        self._by_key: dict[bytes, _Promised] = {}

    def cover(self, region: Region) -> bool:
        return all(key in self._by_key and self._use(key).ranges.covers(region.range) for key in region.keys)

    def add(self, region: Region) -> None:
        for promised in map(self._use, region.keys):
            if len(promised.ranges) >= MAX_RANGES:
                promised.ranges = RangeSet()
            promised.ranges.add(region.range)

    def make_way_for(self, region: Region) -> None:
        for promised in self._known(region):
            promised.ranges.make_way_for(region.range)

    def unseen(self, region: Region) -> list[Vector]:
        return [each.unseen for each in self._known(region) if each.unseen is not None]

    def note_writes(self, region: Region, writes: Vector) -> None:
        if writes.counters:
            for promised in map(self._use, region.keys):
                promised.unseen = writes.joined(promised.unseen or writes)

    def note_shown(self, region: Region, shown: Vector) -> None:
        for promised in self._known(region):
            if promised.unseen is not None and shown.covers(promised.unseen):
                promised.unseen = None

    def _known(self, region: Region) -> list[_Promised]:
        return [self._by_key[key] for key in region.keys if key in self._by_key]

    def _use(self, key: bytes) -> _Promised:
        promised = self._by_key[key] = self._by_key.pop(key) if key in self._by_key else _Promised()
        if len(self._by_key) > MAX_KEYS:
            del self._by_key[next(iter(self._by_key))]
        return promised
