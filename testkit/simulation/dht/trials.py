"""What is measured on a population, and what BRICKS predicts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from oceanfs.location.keyspace import nearest
from oceanfs.location.policy import DhtSettings, availability_of
from oceanfs.location.records import HolderList, key_of
from testkit.simulation.dht.population import VOLUME, Population

COPIES, BATCHES = 10, 10
MEMORY_S = 3600
"""Of the churn. A peer that is online half the time stays two hours on average."""
FORGOTTEN_S = 3 * MEMORY_S
"""After this, who is online has almost nothing to do with who was."""
REPAIRED = DhtSettings(min_copies=COPIES, max_copies=COPIES, min_interval_s=MEMORY_S, max_interval_s=4 * MEMORY_S)
UNREPAIRED = replace(REPAIRED, min_interval_s=math.inf, max_interval_s=math.inf)


def newest_bound(online: float, copies: int = COPIES, updated: float = 1) -> float:
    """The paper's formula 2, with the long-run chance that a replica is online and correct from its Markov chain."""
    p, u = online, updated
    # Offline and correct: s2 = (1-p)(1-u)(s1 + s2). Online and correct: s1 = p s1 + p(1-u) s2 + p u (p - s1).
    s2_per_s1 = (1 - p) * (1 - u) / (1 - (1 - p) * (1 - u))
    return availability_of(p * p * u / (1 - p + p * u - p * (1 - u) * s2_per_s1), copies)


@dataclass
class SuccessRate:
    """How many reads succeeded, out of how many."""

    hits: int = 0
    reads: int = 0

    @property
    def share(self) -> float:
        return self.hits / self.reads

    def note(self, is_hit: bool) -> None:
        self.hits, self.reads = self.hits + is_hit, self.reads + 1

    def interval(self, sigmas: float = 1.96) -> tuple[float, float]:
        """Wilson's, at 95% by default."""
        n, z2 = self.reads, sigmas**2
        middle, spread = self.hits + z2 / 2, sigmas * math.sqrt(self.hits * (n - self.hits) / n + z2 / 4)
        return max((middle - spread) / (n + z2), 0), min((middle + spread) / (n + z2), 1)


class Trial:
    """Records that any peer may write, each written and read by peers chosen at random."""

    def __init__(self, peers: int, online: float, records: int, settings: DhtSettings, seed: int) -> None:
        self.population = Population(peers, seed, settings, online)
        self.population.churn(MEMORY_S)
        self._subjects, self._values = [HolderList(f"record {number}") for number in range(records)], {}

    def batches(self, duration_s: float) -> Iterator[list[HolderList]]:
        """All the records, spread over that time, so that they do not share the luck of one moment."""
        for number in range(BATCHES):
            yield self._subjects[number::BATCHES]
            self.wait(duration_s / BATCHES)

    def write(self, subjects: list[HolderList]) -> None:
        def write(subject: HolderList, done: Callable) -> object:
            def note(outcome) -> None:
                self._values[subject] = outcome.value
                done(bool(outcome.keepers))

            writer = self.population.anyone()
            value = HolderList(subject.group, (writer.id, self.population.random.randbytes(32)))
            writer.store(subject, lambda _: value, note)
            return writer

        self._for_each(subjects, write)

    def read(self, subjects: list[HolderList], any_copy: SuccessRate, newest: SuccessRate) -> None:
        def read(subject: HolderList, done: Callable) -> object:
            def note(reading) -> None:
                any_copy.note(bool(reading.newest))
                newest.note(reading.value == self._values[subject])
                done(True)

            (reader := self.population.anyone()).lookup(subject, note)
            return reader

        self._for_each(subjects, read)

    def wait(self, duration_s: float) -> None:
        self.population.clock.run_for(duration_s)

    def _for_each(self, subjects: list[HolderList], begin: Callable) -> None:
        """An operation whose own peer leaves before it ends is begun again by another."""
        left = dict.fromkeys(subjects)

        def done(subject: HolderList, is_done: bool) -> None:
            if is_done:
                del left[subject]
            else:
                left[subject] = None

        while left:
            for subject, running in list(left.items()):
                if running is None or running[0].node is not running[1]:
                    peer = begin(subject, partial(done, subject))
                    if subject in left:
                        left[subject] = peer, peer.node
            self.wait(5)


def success(
    peers: int, online: float, records: int, settings: DhtSettings, seed: int
) -> tuple[SuccessRate, SuccessRate]:
    """Of reading any copy of what was written once, and then of reading the newest version after an update."""
    trial, any_copy, newest = Trial(peers, online, records, settings, seed), SuccessRate(), SuccessRate()
    for batch in trial.batches(FORGOTTEN_S):
        trial.write(batch)
    for batch in trial.batches(FORGOTTEN_S):
        trial.read(batch, any_copy, SuccessRate())
        trial.write(batch)
    for batch in trial.batches(FORGOTTEN_S):
        trial.read(batch, SuccessRate(), newest)
    return any_copy, newest


def endurance(peers: int, records: int, passes: int, seed: int) -> SuccessRate:
    """Of reading any copy at half online. Each record is written once, and read once in each pass."""
    trial, any_copy = Trial(peers, 0.5, records, REPAIRED, seed), SuccessRate()
    for batch in trial.batches(MEMORY_S):
        trial.write(batch)
    trial.wait(FORGOTTEN_S - MEMORY_S)
    for _ in range(passes):
        for batch in trial.batches(MEMORY_S):
            trial.read(batch, any_copy, SuccessRate())
    return any_copy


def hops(peers: int, lookups: int, seed: int) -> float:
    """The mean, with every peer online. Each lookup must find the one copy, which is on the nearest peer of all."""
    population, total = Population(peers, seed, replace(UNREPAIRED, min_copies=1, max_copies=1)), 0
    for number in range(lookups):
        value = HolderList(f"record {number}", ((writer := population.anyone()).id,))
        population.finish(writer.store, value, lambda _, value=value: value)
        (owner,) = nearest(key := key_of(VOLUME, value), population.by_id, 1)
        reading = population.finish(population.anyone().lookup, value)
        assert key in population.by_id[owner].disk
        assert reading.value == value
        total += reading.hops
    return total / lookups
