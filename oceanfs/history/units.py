"""Voting weight, as a set of numbered units. Counting distinct units means that nothing counts twice."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from oceanfs.encoding.shapes import Malformed

TOTAL_UNITS = 10395
"""The total is odd, so that there is no even split, and it divides among 3, 5, 7, 9 and 11 voters."""


@dataclass(frozen=True)
class WeightUnits:
    """A set of units of Deno's currency, stored as where its runs start and stop: (0, 3, 7, 8) is 0, 1, 2 and 7."""

    edges: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        edges = self.edges
        if len(edges) % 2 or list(edges) != sorted(set(edges)) or (edges and edges[-1] > TOTAL_UNITS):
            raise Malformed("A set of currency units is out of order.")

    def _with_bits(self, bits: int, other: "WeightUnits") -> "WeightUnits":
        """Returns the set with these bits. Most results are empty or an operand, and need no new object."""
        if not bits:
            return NO_UNITS
        if bits == self.bits:
            return self
        if bits == other.bits:
            return other
        flips, edges = bits ^ (bits << 1), []
        while flips:
            edges.append(flips.bit_length() - 1)
            flips ^= 1 << edges[-1]
        units = WeightUnits(tuple(reversed(edges)))
        vars(units)["bits"] = bits
        return units

    @cached_property
    def bits(self) -> int:
        return sum((1 << stop) - (1 << start) for start, stop in zip(self.edges[::2], self.edges[1::2], strict=True))

    def __bool__(self) -> bool:
        return bool(self.edges)

    def __len__(self) -> int:
        return sum(self.edges[1::2]) - sum(self.edges[::2])

    def __or__(self, other: "WeightUnits") -> "WeightUnits":
        return self._with_bits(self.bits | other.bits, other)

    def __and__(self, other: "WeightUnits") -> "WeightUnits":
        return self._with_bits(self.bits & other.bits, other)

    def __sub__(self, other: "WeightUnits") -> "WeightUnits":
        return self._with_bits(self.bits ^ (self.bits & other.bits), other)

    def __le__(self, other: "WeightUnits") -> bool:
        return self.bits & other.bits == self.bits

    @property
    def is_majority(self) -> bool:
        return 2 * len(self) > TOTAL_UNITS

    def first(self, count: int) -> "WeightUnits":
        edges: list[int] = []
        for start, stop in zip(self.edges[::2], self.edges[1::2], strict=True):
            if count > 0:
                edges += start, min(stop, start + count)
                count -= stop - start
        return WeightUnits(tuple(edges))


NO_UNITS, ALL_UNITS = WeightUnits(), WeightUnits((0, TOTAL_UNITS))


def union(sets: Iterable[WeightUnits]) -> WeightUnits:
    bits, last = 0, NO_UNITS
    for last in sets:
        bits |= last.bits
    return last._with_bits(bits, ALL_UNITS)
