"""One seeded run: a tree forms, suffers a mix of faults that the seed draws, and then must come to rest."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from random import Random

from oceanfs.dissemination.calls import MAX_UNREACHABLE_S
from oceanfs.dissemination.lease import LeaseTerms
from oceanfs.dissemination.tree import DISTRUSTED_S
from oceanfs.keys.identity import DeviceId
from testkit.simulation.tree.members import HonestMember, LyingMember
from testkit.simulation.tree.overlay import Overlay, id_for, name_of
from testkit.simulation.tree.referee import Referee

STORM_S = 30
REST_S = max(DISTRUSTED_S, MAX_UNREACHABLE_S) + 30
COMMIT_BYTES = 100_000


class MissedCommit(AssertionError):
    """At rest, a device did not get a commit in the form that it asked for."""


class Scenario(Overlay):
    """An overlay whose members and faults are drawn from one seed."""

    def __init__(self, seed: int, write_line: Callable[[str], None] | None) -> None:
        super().__init__(write_line)
        self.random = random = Random(seed)
        self.referee = Referee(self)
        self.after_event = self.referee.check
        self._ids = [id_for(number) for number in range(random.choice([5, 8, 12, 20]))]
        self._voters = set(self._ids[: random.choice([1, 1, 2, 3])])
        self._sites = {id: random.randrange(3) for id in self._ids}
        self._far_s, self._staleness_s = random.choice([0.002, 0.05, 0.15]), random.choice([0.01, 0.5, 5])
        self._fan_outs = random.choice([[None], [None], [1, 2], [2], [1], [0, 1, None]])
        self._barren_share, self._lying_share = random.choice([0, 0, 0.3]), random.choice([0, 0, 0.15])
        self._slow: dict[DeviceId, float] = {}
        self._apart: set[DeviceId] = set()
        self._version, self._is_calm = 0, False

    def delay_s(self, one: DeviceId, other: DeviceId) -> float:
        base_s = 0.002 if self._sites[one] == self._sites[other] else self._far_s
        return base_s * self.random.uniform(0.5, 1.5) + self._slow.get(one, 0) + self._slow.get(other, 0)

    def guess_s(self, one: DeviceId, other: DeviceId) -> float:
        return 0.002 if self._sites[one] == self._sites[other] else 0.1

    def flooded_at_s(self) -> float:
        return self.clock.now_s + self.random.uniform(0, self._staleness_s)

    def can_reach(self, one: DeviceId, other: DeviceId) -> bool:
        return (one in self._apart) == (other in self._apart)

    def run(self) -> None:
        for id in self._ids:
            self.clock.after(self.random.uniform(0, 2), partial(self._start, id))
        self._repeat(self._commit, 2)
        faults = self._kill, self._behead, self._depart, self._partition, self._elect, self._slow_down, self._retune
        for fault in (*faults, self._suspect):
            if mean_gap_s := self.random.choice([0, 0, 2, 6]):
                self._repeat(fault, mean_gap_s)
        self.clock.run_for(STORM_S)
        self._calm()
        self.clock.run_for(REST_S)
        self._await_quiet()
        self.referee.check_rest()
        self._check_feeding()

    def _repeat(self, action: Callable[[], None], mean_gap_s: float) -> None:
        def strike() -> None:
            if not self._is_calm:
                if self.members:
                    action()
                self._repeat(action, mean_gap_s)

        self.clock.after(self.random.expovariate(1 / mean_gap_s), strike)

    def _anyone(self) -> HonestMember:
        return self.random.choice(list(self.members.values()))

    def _start(self, id: DeviceId) -> None:
        if id not in self.members:
            lies = not self._is_calm and id not in self._voters and self.random.random() < self._lying_share
            member = LyingMember(self, id, self.random) if lies else HonestMember(self, id)
            member.note("starts", "to lie" * lies)
            member.node.is_voter = id in self._voters
            self._tune(member)

    def _tune(self, member: HonestMember) -> None:
        choice, is_barren = self.random.choice, self.random.random() < self._barren_share
        full, subtrees = choice([(False, ()), (True, (1,))]) if is_barren else (True, ())
        member.node.terms = LeaseTerms(full, subtrees, choice([1, 3, 100]) * COMMIT_BYTES, choice([10, 20, 60]))
        member.node.fan_out, member.push_budget.bytes_per_s = choice(self._fan_outs), choice([1, 80]) * COMMIT_BYTES

    def _commit(self, size_bytes: int = COMMIT_BYTES) -> None:
        self._version += 1
        for member in self.members.values():
            if member.node.is_voter:
                member.commit(self._version, size_bytes)

    def _stop(self, member: HonestMember, how: str) -> None:
        member.note(how)
        member.stop()
        self.clock.after(self.random.choice([0.01, 1, 10]), partial(self._start, member.id))

    def _kill(self) -> None:
        for member in self.random.sample(list(self.members.values()), self.random.choice([1, len(self.members) // 3])):
            self._stop(member, "dies")

    def _behead(self) -> None:
        """Leaves the largest orphans, all at once."""
        for member in [each for each in self.members.values() if each.node.is_voter]:
            self._stop(member, "dies")

    def _depart(self) -> None:
        member = self._anyone()
        member.send(member.node.leave(self.clock.now_s))
        self._stop(member, "leaves")

    def _partition(self) -> None:
        """Each end of a connection that is cut finds out in its own time."""
        self._apart = set(self.random.sample(self._ids, self.random.choice([0, 1, len(self._ids) // 2])))
        self.trace.note("network", "partitions", " ".join(map(name_of, sorted(self._apart))))
        for member in self.members.values():
            for device, link in member.links.items():
                if not self.can_reach(member.id, device) and not link.is_cut:
                    link.is_cut = True
                    notice = partial(member.happen, member.lose, device, link)
                    self.clock.after(self.random.choice([0, 1, 12]), notice)

    def _elect(self) -> None:
        self._voters = set(self.random.sample(self._ids, self.random.choice([1, 2, 3])))
        self.trace.note("network", "changes voters", " ".join(map(name_of, sorted(self._voters))))
        for member in self.members.values():
            self.clock.at(self.flooded_at_s(), partial(member.happen, self._follow_roster, member))

    def _follow_roster(self, member: HonestMember) -> None:
        member.node.is_voter = member.id in self._voters

    def _slow_down(self) -> None:
        member = self._anyone()
        self._slow[member.id] = delay_s = self.random.choice([0, 0.3, 1.5])
        member.is_reading = not delay_s
        member.note("slows down", f"by {delay_s} s")

    def _retune(self) -> None:
        member = self._anyone()
        member.happen(self._tune, member)

    def _suspect(self) -> None:
        if (member := self._anyone()).node.parent is not None:
            member.happen(member.node.distrust, member.node.parent, self.clock.now_s)

    def _calm(self) -> None:
        """Some of the dead stay dead, and their places stay as they were."""
        self.trace.note("storm", "ends")
        self._is_calm, self._slow, self._apart = True, {}, set()
        for member in list(self.members.values()):
            member.is_reading = True
            if isinstance(member, LyingMember) or (not member.node.is_voter and self.random.random() < 0.1):
                member.stop()
        for voter in sorted(self._voters):
            self._start(voter)

    def _await_quiet(self) -> None:
        """A renewal may be moving a device at any one moment, but not at all of them."""
        while True:
            seen = self.trace.counts["hears Placed"]
            self.clock.run_for(2)
            if seen == self.trace.counts["hears Placed"]:
                return

    def _check_feeding(self) -> None:
        """The first commit draws acknowledgements. The second must find every lease as good as new."""
        for _ in range(2):
            self._commit(1)
            self.clock.run_for(10)
            self._await_quiet()
        for member in self.members.values():
            node, is_fed = member.node, member.version == self._version
            if node.is_rooted and not node.is_voter and not (is_fed and member.last_was_full == node.terms.full):
                raise MissedCommit(f"{name_of(member.id)} did not get the last commit as it had asked.")


def simulate(seed: int, write_line: Callable[[str], None] | None = None) -> Counter[str]:
    """Returns how often each thing happened."""
    scenario = Scenario(seed, write_line)
    scenario.run()
    return scenario.trace.counts
