"""How many copies to make, and how often to repair them."""

import math
from dataclasses import dataclass

from oceanfs.location.keyspace import MAX_COPIES

ASSUMED_ONLINE = 0.75
"""This share of the peers is taken to be online until the first sample."""
SAMPLE_ERROR, SAMPLE_SIGMAS = 0.15, 1.96


@dataclass(frozen=True, slots=True)
class DhtSettings:
    """The DHT's limits, and the `availability` that it aims for: the chance of finding a record."""

    availability: float = 0.999
    min_copies: int = 3
    max_copies: int = MAX_COPIES
    min_interval_s: float = 600
    max_interval_s: float = 86_400
    patience_s: float = 3
    """How long to wait for a reply."""


def availability_of(online: float, copies: int) -> float:
    return 1 - (1 - online) ** copies


def sample_size(peers: int) -> int:
    """Returns how many to ask, at most 43, to know the share online within SAMPLE_ERROR 19 times in 20."""
    of_endless = (SAMPLE_SIGMAS / 2 / SAMPLE_ERROR) ** 2
    return min(math.ceil(of_endless * peers / (of_endless + peers - 1)), peers)


class ReplicationPolicy:
    """Adapts the number of copies to the share of peers online, and the refresh interval to the losses."""

    def __init__(self, settings: DhtSettings) -> None:
        self.settings, self.online = settings, ASSUMED_ONLINE
        self._interval_s = settings.min_interval_s

    @property
    def copies(self) -> int:
        least, most, wanted = self.settings.min_copies, self.settings.max_copies, self.settings.availability
        return next((n for n in range(least, most) if availability_of(self.online, n) >= wanted), most)

    @property
    def interval_s(self) -> float:
        return max(min(self._interval_s, self.settings.max_interval_s), self.settings.min_interval_s)

    def note_sample(self, online: int, asked: int) -> None:
        if asked:
            self.online = (self.online + online / asked) / 2

    def note_round(self, present: int, wanted: int) -> None:
        """Takes note that a round looked for `wanted` replicas, and found `present` of them."""
        is_enough = not wanted or availability_of(present / wanted, self.copies) >= self.settings.availability
        self._interval_s = self.interval_s * (2 if is_enough else 0.5)
