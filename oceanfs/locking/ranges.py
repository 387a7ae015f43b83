"""Ranges of bytes that are locked, or promised, either shared or exclusively."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter

from oceanfs.encoding.shapes import MAX_INTEGER, Malformed

LAST_BYTE = MAX_INTEGER
"""A range that ends here goes to the end of the file, however far that grows."""

_first, _last = attrgetter("first"), attrgetter("last")


@dataclass(frozen=True, slots=True)
class LockRange:
    """The bytes from `first` to `last`, both included, in one mode."""

    first: int
    last: int
    is_exclusive: bool

    def __post_init__(self) -> None:
        if self.first > self.last:
            raise Malformed("A range of bytes ends before it begins.")

    def conflicts_with(self, other: "LockRange") -> bool:
        return self.first <= other.last and other.first <= self.last and (self.is_exclusive or other.is_exclusive)


@dataclass(frozen=True, slots=True)
class Region:
    """A range of a file. The file goes by several keys, and two regions are of one file if they share any."""

    keys: tuple[bytes, ...]
    range: LockRange

    def conflicts_with(self, other: "Region") -> bool:
        return self.range.conflicts_with(other.range) and any(key in other.keys for key in self.keys)


class RangeSet:
    """Ranges that do not overlap, in order. Neighbours of one mode are joined, as POSIX joins a process's locks."""

    def __init__(self) -> None:
        self._ranges: list[LockRange] = []

    def __len__(self) -> int:
        return len(self._ranges)

    def __iter__(self) -> Iterator[LockRange]:
        return iter(self._ranges)

    def covers(self, wanted: LockRange) -> bool:
        """Whether every byte is here, and exclusively if it is wanted so."""
        missing = wanted.first
        for each in self._overlapping(wanted):
            if each.first > missing or (wanted.is_exclusive and not each.is_exclusive):
                return False
            missing = each.last + 1
        return missing > wanted.last

    def conflict(self, wanted: LockRange) -> LockRange | None:
        return next((each for each in self._overlapping(wanted) if each.conflicts_with(wanted)), None)

    def put(self, new: LockRange) -> None:
        """Gives these bytes the new mode, whatever they had."""
        self.remove(new)
        ranges, first, last = self._ranges, new.first, new.last
        start = stop = bisect_left(ranges, first, key=_first)
        if start and (ranges[start - 1].last + 1, ranges[start - 1].is_exclusive) == (first, new.is_exclusive):
            first = ranges[start := start - 1].first
        if stop < len(ranges) and (ranges[stop].first - 1, ranges[stop].is_exclusive) == (last, new.is_exclusive):
            last, stop = ranges[stop].last, stop + 1
        ranges[start:stop] = [LockRange(first, last, new.is_exclusive)]

    def add(self, new: LockRange) -> None:
        """Is like `put`, except that what was exclusive stays so."""
        stronger = [each for each in self._overlapping(new) if each.is_exclusive]
        for each in (new, *stronger):
            self.put(each)

    def remove(self, old: LockRange) -> None:
        """Removes these bytes, in either mode."""
        place = self._place_of(old)
        if cut := self._ranges[place]:
            head, tail = cut[0], cut[-1]
            rest = [LockRange(head.first, old.first - 1, head.is_exclusive)] if head.first < old.first else []
            rest += [LockRange(old.last + 1, tail.last, tail.is_exclusive)] if tail.last > old.last else []
            self._ranges[place] = rest

    def make_way_for(self, other: LockRange) -> None:
        """Gives up just what conflicts. Beside a shared range, an exclusive one stays as shared."""
        if other.is_exclusive:
            self.remove(other)
        else:
            for each in self._overlapping(other):
                self.put(LockRange(max(each.first, other.first), min(each.last, other.last), False))

    def _overlapping(self, other: LockRange) -> list[LockRange]:
        return self._ranges[self._place_of(other)]

    def _place_of(self, other: LockRange) -> slice:
        ranges = self._ranges
        return slice(bisect_left(ranges, other.first, key=_last), bisect_right(ranges, other.last, key=_first))
