"""One seeded run: writes and errands in a storm, then calms in which a bare quorum must finish the work."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations

from pytest import MonkeyPatch

from oceanfs.consensus import admissions, eligibility
from oceanfs.ledger import accusations
from oceanfs.ledger.ledger import Ledger
from oceanfs.voting import currency
from oceanfs.workspace import proposer
from testkit import signing
from testkit.simulation.elections import progress
from testkit.simulation.elections.cast import draw_first_tip, draw_liars, draw_survivors
from testkit.simulation.elections.desertions import Desertions
from testkit.simulation.elections.device import Device, Surroundings
from testkit.simulation.elections.disk import Disk
from testkit.simulation.elections.errands import Errands
from testkit.simulation.elections.liars import Liar
from testkit.simulation.elections.referee import Referee
from testkit.simulation.elections.shortcuts import leave_rows_unencoded, share_answers, use_plain_signatures
from testkit.simulation.elections.stand_ins import AnchorlessCloneDetector
from testkit.simulation.elections.witness import Witness
from testkit.simulation.network import Streams
from testkit.simulation.storm import Storm
from testkit.simulation.tasks import on_virtual_clock
from testkit.simulation.world import Host, World

MAX_EVENTS = 200_000
"""A run that needs more is taken for a livelock. Eleven devices with a liar among them can need over 50,000."""
PATIENCE_S = 3600
PATIENCE_IN_PAIRS_S = 30 * 86_400
_SIGNS_OF_LIFE = (
    "fetches",
    "proposes",
    "votes",
    "ratifies",
    "enters",
    "commits",
    "transfers",
    "transfers in mid-election",
)


class Stuck(AssertionError):
    """A quorum can pass messages, and still some work does not commit."""


class Restless(AssertionError):
    """The work is done, and devices still send messages or set timers."""


@dataclass(frozen=True, slots=True)
class Outcome:
    """What happened in a run that passed."""

    elections: int
    highest_round: int
    byzantine: bool
    in_pairs: bool
    recovery_s: float | None
    """The time from the end of the storm until the survivors had committed all. It is None if they were too few."""
    counts: Counter[str]


def simulate(seed: int, write_line: Callable[[str], None] | None = None, *, real_signatures: bool = False) -> Outcome:
    world = World(seed, write_line, Streams)
    world.clock.max_events = MAX_EVENTS
    # No short run scatters the units enough to have them renumbered, unless the limit is lowered.
    max_edges = world.random.choice([currency.MAX_EDGES, currency.MAX_EDGES, -4])
    latency_s = world.random.choice([0.002, 0.02, 0.2])
    with MonkeyPatch.context() as patch, on_virtual_clock(world):
        patch.setattr(currency, "MAX_EDGES", max_edges)
        patch.setattr(proposer, "DEFERENCE_S", world.random.choice([0, 6, 6]) * latency_s)
        patch.setattr(admissions, "COMMIT_WAIT_S", math.inf)  # or a join that is stuck would just expire
        patch.setattr(eligibility, "CloneDetector", AnchorlessCloneDetector)
        patch.setattr(accusations.log, "disabled", True)
        share_answers(patch)
        if not real_signatures:
            use_plain_signatures(patch)
            leave_rows_unencoded(patch)
        return _Scenario(world, latency_s).run()


class _Scenario:
    def __init__(self, world: World, latency_s: float) -> None:
        self._world, self._random = world, (random := world.random)
        self._latency_s = latency_s
        self._eagerness = random.choice([0.4, 0.7, 1])
        """The share of writers that take part in each burst."""
        self._first = draw_first_tip(random)
        self._lies = draw_liars(random, self._first)
        self._referee = Referee(self._first, [signing.identity(name).id for name in self._lies], world.trace)
        self._surroundings = Surroundings(
            self._referee,
            Desertions(world, self._referee),
            latency_s,
            longest_fetch_s=random.choice([0.5, 4, 12]) * latency_s,
            lend_after_s=random.choice([math.inf, 2, 10]) * latency_s,
        )
        self._errands = Errands(world, self._referee, self._add_device)

    def run(self) -> Outcome:
        world, random = self._world, self._random
        for member in self._first.roster.members:
            lies = "".join(f"; {lie}" for lie in self._lies.get(member.name, ()))
            world.trace.note(member.name, "is", f"{member.role} with {len(member.units)}{lies}")
            self._add_device(member.name)
        survivors = self._weather_storm()
        calm_since_s, in_pairs = world.clock.now_s, len(survivors) > 2 and random.random() < 0.5
        is_done = self._meet_in_pairs(survivors) if in_pairs else self._stay_connected()
        recovery_s = world.clock.now_s - calm_since_s if is_done else None
        while is_done and self._surroundings.lend_after_s < math.inf and self._lose_more():
            self._write_burst()
            is_done = self._stay_connected()
        if not is_done or random.random() < 0.15:
            self._reunite()
        else:
            self._come_to_rest()
        referee, byzantine = self._referee, self._first.roster.byzantine
        return Outcome(
            len(referee.elections) - 1, referee.highest_round, byzantine, in_pairs, recovery_s, world.trace.counts
        )

    def _add_device(self, name: str) -> None:
        surroundings = self._surroundings
        disk = Disk(Witness(name, self._referee))
        Ledger(disk, self._first.version)
        disk.flush()
        surroundings.ids[name] = signing.identity(name).id

        def boot(host: Host) -> Device:
            lies = self._lies.get(name)
            return Liar(host, disk, surroundings, lies) if lies else Device(host, disk, surroundings)

        self._world.add_host(name, boot)

    def _running(self) -> list[Device]:
        return [host.process for host in self._world.hosts.values() if host.process is not None]

    def _members(self) -> list[Device]:
        return progress.honest_members(self._running(), self._referee)

    def _weather_storm(self) -> list[str]:
        world, random, latency_s = self._world, self._random, self._latency_s
        storm, length_s = Storm(world, latency_s), random.choice([0, 1, 1]) * random.uniform(5, 40) * latency_s
        for _ in range(random.randint(1, 2) if length_s else 0):
            world.clock.after(random.uniform(0, length_s), self._burst)
        world.clock.run_for(length_s)
        # The hardest moment to lose voters is in the middle of an election, and after a lull all are in it.
        if length_s and random.random() < 0.25:
            storm.lull()
            world.clock.run_for(10 * latency_s + 2 * self._surroundings.longest_fetch_s)
        self._burst()
        world.clock.run_for(random.uniform(0, 10 * latency_s + random.choice([0, self._surroundings.longest_fetch_s])))
        self._surroundings.desertions.end()
        self._errands.end()
        down = [name for name, host in world.hosts.items() if host.process is None]
        survivors = draw_survivors(random, self._referee, self._surroundings.ids, down)
        if random.random() < 0.35:  # then nobody knows more of the election than it has had to persist
            for host in world.hosts.values():
                host.stop("loses power")
        storm.end(survivors)
        world.clock.run_for(0)
        if random.random() < 0.3:
            self._write_burst()
        return survivors

    def _burst(self) -> None:
        """The errands fall while the writes are being voted on."""
        self._write_burst()
        for _ in range(self._random.choice([0, 1, 2, 3])):
            self._world.clock.after(self._random.uniform(0, 8 * self._latency_s), self._errands.run_one)
        self._world.clock.after(self._random.uniform(4, 15) * self._latency_s, self._check_heartbeats)

    def _check_heartbeats(self) -> None:
        progress.check_heartbeats(self._running(), self._referee)

    def _write_burst(self) -> None:
        for device in self._running():
            if self._random.random() < self._eagerness:
                device.do(device.write)

    def _meet_in_pairs(self, survivors: list[str]) -> bool:
        """Nothing is lent, or each meeting would lend the weight of those that it leaves out."""
        world, pairs, surroundings = self._world, list(combinations(survivors, 2)), self._surroundings
        start_s, meeting_s = world.clock.now_s, 9 * self._latency_s + surroundings.longest_fetch_s
        surroundings.lend_after_s, idle_cycles = math.inf, 0
        for device in self._running():
            device.weight_keeper.configure(math.inf)
            device.scheduler.wake()
        while True:
            before = self._signs_of_life()
            for pair in self._random.sample(pairs, len(pairs)):
                world.network.partition([pair])
                world.clock.run_for(self._random.uniform(1, 2) * meeting_s)
                if (is_done := self._verdict(start_s + PATIENCE_IN_PAIRS_S)) is not None:
                    return is_done
            idle_cycles = idle_cycles + 1 if before == self._signs_of_life() else 0
            if idle_cycles > 1:  # most likely only a timeout can help, but the messages may just have been slow
                world.network.partition([])
                until_s = start_s + 8 * (world.clock.now_s - start_s)
                while before == self._signs_of_life() and world.clock.now_s < until_s:
                    world.clock.run_for(meeting_s + (world.clock.now_s - start_s) / 10)
                idle_cycles = int(before == self._signs_of_life())

    def _signs_of_life(self) -> int:
        return sum(self._world.trace.counts[sign] for sign in _SIGNS_OF_LIFE)

    def _stay_connected(self) -> bool:
        clock = self._world.clock
        start_s = clock.now_s
        self._world.network.heal()
        while True:
            clock.run_for(3 * self._latency_s + (clock.now_s - start_s) / 10)
            if (is_done := self._verdict(start_s + PATIENCE_S)) is not None:
                return is_done

    def _verdict(self, deadline_s: float) -> bool | None:
        """True once all is done, and False if the running devices cannot be expected to do it."""
        members = self._members()
        if (unfinished := progress.unfinished(members, self._referee)) is None:
            return True
        if progress.are_too_few(members, self._referee):
            self._world.trace.note("survivors", "are too few")
            return False
        if self._world.clock.now_s > deadline_s:
            raise Stuck(unfinished)
        return None

    def _lose_more(self) -> bool:
        """Loans have made some of the survivors dispensable."""
        ids = {device.host.name: device.id for device in self._members()}
        spared = draw_survivors(self._random, self._referee, ids, ())
        lost = [name for name in ids if name not in spared and self._referee.elections[-1].holders.get(ids[name])]
        for name in lost:
            self._world.hosts[name].stop("dies in the calm")
        return bool(lost)

    def _reunite(self) -> None:
        self._world.trace.note("everyone", "returns")
        for host in self._world.hosts.values():
            host.start()
            host.process.do(partial(host.process.weight_keeper.set_proxy, None))
        if not self._come_to_rest():
            raise Stuck("Every member is back, and they have no quorum.")
        progress.check_all_returned(self._members(), self._referee)

    def _come_to_rest(self) -> bool:
        self._world.network.heal()
        is_idle = self._world.clock.run_until_idle(PATIENCE_S)
        is_done = self._verdict(deadline_s=0)
        if is_done and not is_idle:
            raise Restless(f"Devices are still busy {PATIENCE_S} s after the work was done.")
        return bool(is_done)
