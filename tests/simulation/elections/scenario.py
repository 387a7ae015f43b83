"""One seeded run: writes and joins in a storm, then a calm in which a bare majority must finish the work."""

import functools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from unittest.mock import patch

from oceanfs.history.invitation import Admission
from oceanfs.keys import signed
from oceanfs.keys.signed import Signed
from tests.simulation.elections.cast import draw_admissions, draw_first_tip, draw_survivors
from tests.simulation.elections.desertions import Desertions
from tests.simulation.elections.device import Device, Surroundings
from tests.simulation.elections.disk import Disk
from tests.simulation.elections.referee import Referee
from tests.simulation.storm import Storm
from tests.simulation.world import Host, World
from tests.voting import signing

PATIENCE_S = 3600


class Stuck(AssertionError):
    """A majority can pass messages, and still some work does not commit."""


class Restless(AssertionError):
    """The work is done, and devices still send messages or set timers."""


@dataclass(frozen=True, slots=True)
class Outcome:
    elections: int
    highest_round: int
    in_pairs: bool
    recovery_s: float
    """From the end of the storm until the survivors had committed everything."""
    counts: Counter[str]


def simulate(seed: int, write_line: Callable[[str], None] | None = None) -> Outcome:
    # Every device checks the same signatures, and the answer cannot differ, so each is worked out once in a run.
    with patch.object(signed, "signature_is_valid", functools.cache(signed.signature_is_valid)):
        return _Scenario(World(seed, write_line)).run()


class _Scenario:
    def __init__(self, world: World) -> None:
        self._world, self._random = world, world.random
        self._latency_s = self._random.choice([0.002, 0.02, 0.2])
        self._longest_fetch_s = self._random.choice([0.5, 4, 20]) * self._latency_s
        self._eagerness = self._random.choice([0.4, 1, 1])
        """The share of writers that take part in each burst."""
        self._first = draw_first_tip(self._random)
        self._referee = Referee(self._first, world.trace)
        self._desertions = desertions = Desertions(world, self._referee)
        self._surroundings = Surroundings(
            self._referee, {}, self._draw_fetch_s, desertions.after_proposing, desertions.after_ratifying
        )
        self._disks: dict[str, Disk] = {}

    def run(self) -> Outcome:
        world = self._world
        for member in self._first.roster.members:
            world.trace.note(member.name, "is", f"{member.role} with {len(member.units)}")
            self._add_device(member.name)
        survivors = self._weather_storm()
        calm_since_s, in_pairs = world.clock.now_s, len(survivors) > 2 and self._random.random() < 0.5
        self._write_burst()
        if in_pairs:
            self._meet_in_pairs(survivors)
        else:
            self._stay_connected(survivors)
        recovery_s = world.clock.now_s - calm_since_s
        self._require_done(survivors)
        world.network.heal()
        if not world.clock.run_until_idle(PATIENCE_S):
            raise Restless(f"Devices are still busy {PATIENCE_S} s after the work was done.")
        self._require_done(survivors)
        referee = self._referee
        return Outcome(len(referee.tips) - 1, referee.highest_round, in_pairs, recovery_s, world.trace.counts)

    def _add_device(self, name: str) -> None:
        identity, disk = signing.identity(name), Disk(self._first)
        self._surroundings.ids[name], self._disks[name] = identity.id, disk
        self._world.add_host(name, lambda host: Device(host, identity, disk, self._surroundings))

    def _weather_storm(self) -> list[str]:
        world, random = self._world, self._random
        storm, length_s = Storm(world, self._latency_s), random.uniform(10, 120) * self._latency_s
        for _ in range(random.randint(1, 4)):
            world.clock.after(random.uniform(0, length_s), self._write_burst)
        for admission in draw_admissions(random, self._first):
            world.clock.after(random.uniform(0, length_s), functools.partial(self._join, admission))
        world.clock.run_for(length_s)
        # The hardest moment to lose voters is in the middle of an election, and after a lull all are in it.
        if random.random() < 0.4:
            storm.lull()
            world.clock.run_for(20 * self._latency_s + 4 * self._longest_fetch_s)
        self._write_burst()
        world.clock.run_for(random.uniform(0, 5 * self._latency_s + random.choice([0, self._longest_fetch_s])))
        self._desertions.end()
        down = [name for name, host in world.hosts.items() if host.process is None]
        survivors = draw_survivors(random, self._disks, self._surroundings.ids, self._referee.tips, down)
        storm.end(survivors)
        world.clock.run_for(0)
        return survivors

    def _write_burst(self) -> None:
        for host in self._running_writers():
            if self._random.random() < self._eagerness:
                host.after(0, host.process.write)

    def _join(self, admission: Signed[Admission]) -> None:
        if writers := self._running_writers():
            host = self._random.choice(writers)
            host.after(0, functools.partial(host.process.admit, admission))
            self._add_device(admission.body.name)

    def _running_writers(self) -> list[Host]:
        return [host for name, host in self._world.hosts.items() if host.process is not None and self._may_write(name)]

    def _may_write(self, name: str) -> bool:
        return self._disks[name].tip.roster.may_write(self._surroundings.ids[name])

    def _draw_fetch_s(self) -> float:
        return self._longest_fetch_s * self._random.random() ** 2

    def _meet_in_pairs(self, survivors: list[str]) -> None:
        clock, pairs = self._world.clock, list(combinations(survivors, 2))
        start_s, meeting_s = clock.now_s, 4 * self._latency_s + self._longest_fetch_s
        while True:
            self._world.network.partition([self._random.choice(pairs)])
            # Meetings lengthen in the end, so that a stuck run reaches its deadline in few of them.
            clock.run_for(max(self._random.uniform(1, 2) * meeting_s, (clock.now_s - start_s) / 200))
            if clock.now_s > start_s + PATIENCE_S or self._unfinished(survivors) is None:
                return

    def _stay_connected(self, survivors: list[str]) -> None:
        clock = self._world.clock
        start_s = clock.now_s
        self._world.network.heal()
        while True:
            clock.run_for(self._latency_s + (clock.now_s - start_s) / 50)
            if clock.now_s > start_s + PATIENCE_S or self._unfinished(survivors) is None:
                return

    def _require_done(self, survivors: list[str]) -> None:
        if (unfinished := self._unfinished(survivors)) is not None:
            raise Stuck(unfinished)

    def _unfinished(self, survivors: list[str]) -> str | None:
        """Another's update is excused only if something that it follows never reached this writer."""
        newest = self._referee.tips[-1].number
        for name in survivors:
            disk = self._disks[name]
            if disk.tip.number < newest:
                return f"{name} is at version {disk.tip.number} of {newest}."
            own_is_pending = disk.last_update is not None and disk.last_update not in disk.applied
            if self._may_write(name) and (own_is_pending or disk.admissions or disk.ready()[0]):
                return f"{name} holds work that has not committed."
        return None
