"""How long the mount's requests take, from the handler's start to its answer. Counted only while somebody asks."""

from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field

BOUNDS_S = (0.00001, 0.00003, 0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)


@dataclass(slots=True)
class Histogram:
    counts: list[int] = field(default_factory=lambda: [0] * (len(BOUNDS_S) + 1))
    """One for each bound, and one for what is beyond the last. They are not cumulative."""
    total_s: float = 0.0


class Latencies:
    def __init__(self) -> None:
        self.is_on = False
        self.by_operation: defaultdict[str, Histogram] = defaultdict(Histogram)

    def note(self, operation: str, took_s: float) -> None:
        histogram = self.by_operation[operation]
        histogram.counts[bisect_left(BOUNDS_S, took_s)] += 1
        histogram.total_s += took_s


LATENCIES = Latencies()
"""A process has one mount at most."""
