"""Voting weight, as a set of numbered units. Counting distinct units means that nothing counts twice."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from oceanfs.encoding.shapes import Malformed

TOTAL_UNITS = 10395
"""Odd, so that there is no even split; divides among 3, 5, 7, 9 and 11 voters."""


@dataclass(frozen=True, slots=True)
class Units:
    edges: tuple[int, ...] = ()
    """Where runs of units start and stop, in turn: (0, 3, 7, 8) is units 0, 1, 2 and 7."""

    def __post_init__(self) -> None:
        edges = self.edges
        if len(edges) % 2 or list(edges) != sorted(set(edges)) or (edges and edges[-1] > TOTAL_UNITS):
            raise Malformed("A set of currency units is out of order.")

    @classmethod
    def from_bits(cls, bits: int) -> Self:
        flips, edges = bits ^ (bits << 1), []
        while flips:
            edges.append(flips.bit_length() - 1)
            flips ^= 1 << edges[-1]
        return cls(tuple(reversed(edges)))

    @property
    def bits(self) -> int:
        return sum((1 << stop) - (1 << start) for start, stop in zip(self.edges[::2], self.edges[1::2], strict=True))

    def __len__(self) -> int:
        return sum(self.edges[1::2]) - sum(self.edges[::2])

    def __or__(self, other: "Units") -> "Units":
        return Units.from_bits(self.bits | other.bits)

    def __and__(self, other: "Units") -> "Units":
        return Units.from_bits(self.bits & other.bits)

    def __sub__(self, other: "Units") -> "Units":
        return Units.from_bits(self.bits & ~other.bits)

    def __le__(self, other: "Units") -> bool:
        return self == other or not self.bits & ~other.bits

    @property
    def is_majority(self) -> bool:
        return 2 * len(self) > TOTAL_UNITS

    def first(self, count: int) -> "Units":
        edges: list[int] = []
        for start, stop in zip(self.edges[::2], self.edges[1::2], strict=True):
            if count > 0:
                edges += start, min(stop, start + count)
                count -= stop - start
        return Units(tuple(edges))


NO_UNITS, ALL_UNITS = Units(), Units((0, TOTAL_UNITS))


def union(sets: Iterable[Units]) -> Units:
    bits = 0
    for units in sets:
        bits |= units.bits
    return Units.from_bits(bits)
