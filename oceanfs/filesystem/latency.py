"""Counts how long the mount's handlers take to answer, but only while somebody asks for that."""

from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field

BOUNDS_S = (0.00001, 0.00003, 0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)


@dataclass(slots=True)
class Histogram:
    """The durations of one kind of request, in buckets."""

    counts: list[int] = field(default_factory=lambda: [0] * (len(BOUNDS_S) + 1))
    """There is a count for each bound, and one for what is beyond the last. They are not cumulative."""
    total_s: float = 0.0


class Latencies:
    """A histogram for each kind of request."""

    def __init__(self) -> None:
        self.is_on = False
        self.by_operation: defaultdict[str, Histogram] = defaultdict(Histogram)

    def note(self, operation: str, took_s: float) -> None:
        histogram = self.by_operation[operation]
        histogram.counts[bisect_left(BOUNDS_S, took_s)] += 1
        histogram.total_s += took_s


LATENCIES = Latencies()
"""This is a global because a process has one mount at most."""
