"""One seeded run: programs contend for one lock in set ways, and then lock at random through a storm of faults."""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from itertools import combinations, permutations
from random import Random

from oceanfs.encoding.records import decode, encode
from oceanfs.history.vector import Vector
from oceanfs.keys.identity import DeviceId
from oceanfs.locking.members import MAX_UNANSWERED, REPEAT_S
from oceanfs.locking.messages import Intent, LockMessage
from oceanfs.locking.node import LOST_HOLDER_S
from oceanfs.locking.ranges import LAST_BYTE, LockRange, Region
from oceanfs.overlay.lock_reach import RETURN_S
from testkit.simulation.clock import Clock
from testkit.simulation.locks.device import LockingDevice, Surroundings
from testkit.simulation.locks.referee import SETTLE_S, Referee, Starved, Stuck, Wasteful
from testkit.simulation.trace import Trace

STORM_S, CALM_S, DRAIN_S = 80.0, 45.0, 120.0
NOTICE_S = 15.0
"""A device hears of a lost connection within this time, or not at all if it is mended sooner."""
CONTEST_TURNS, MAX_EVENTS = 8, 200_000
CONTESTED = Region((b"contested",), LockRange(0, LAST_BYTE, True))


class Scenario:
    """Two to five devices, with a network, programs and faults that are drawn from one seed."""

    def __init__(self, seed: int, write_line: Callable[[str], None] | None) -> None:
        self._random = random = Random(seed)
        self._clock = Clock()
        self._clock.max_events = MAX_EVENTS
        self.trace, self._referee = Trace(self._clock, write_line), Referee(self._clock)
        self._world = Surroundings(self._clock, random, self.trace, self._referee, self._send, self._delay_s)
        self._ids = [DeviceId(b"device %d" % number + b" " * 24) for number in range(random.choice([2, 2, 3, 5]))]
        self._latency_s = random.choice([0.001, 0.01, 0.04])
        self._loss = self._duplication = self._stragglers = 0.0
        self._steady_s = {id: self._latency_s * random.uniform(0.1, 1.9) for id in self._ids}
        self._devices: dict[DeviceId, LockingDevice] = {}
        self._cut_until_s: dict[frozenset[DeviceId], float] = defaultdict(float)
        self._is_stormy = self._is_busy = False
        self._sent = 0

    def run(self) -> None:
        for id in self._ids:
            self._start(id, Vector())
        self._clock.run_for(SETTLE_S + 10)
        for part in (self._contest, self._upgrade, self._lock_alone, self._lock_apart, self._storm, self._lose_holder):
            part()
        self.trace.counts["checks of exclusion"] = self._referee.checked

    def _storm(self) -> None:
        choice, self._is_stormy, self._is_busy = self._random.choice, True, True
        self._loss, self._duplication, self._stragglers = choice([0, 0, 0.08]), choice([0, 0.1]), choice([0, 0.05])
        for device in self._devices.values():
            self._start_programs(device)
        for fault in (self._cut, self._crash, self._freeze):
            if mean_gap_s := choice([0, 40, 100]):
                self._repeat(fault, mean_gap_s)
        self._clock.run_for(STORM_S)
        self._is_stormy = False
        self._clock.run_for(CALM_S)
        self._is_busy, self._loss, self._duplication, self._stragglers = False, 0, 0, 0
        self._drain()

    def _delay_s(self) -> float:
        slowdown = 20 if self._random.random() < self._stragglers else 1
        return self._latency_s * slowdown * self._random.uniform(0.1, 1.9)

    def _send(self, sender: DeviceId, receiver: DeviceId, message: LockMessage) -> None:
        self._sent += 1
        if self._random.random() < self._loss or self._is_cut(sender, receiver):
            return self.trace.note("network", "loses", f"{message} from {sender!r}")
        message = decode(LockMessage, encode(message)) if self._sent % 16 == 0 else message
        device = self._devices[receiver]
        for _ in range(1 + (self._random.random() < self._duplication)):
            delay_s = self._delay_s() if self._is_busy else self._steady_s[sender]  # Fair turns need messages in order.
            device.after(delay_s, lambda: device.node.hear(sender, message, self._clock.now_s))
        return None

    def _is_cut(self, one: DeviceId, other: DeviceId) -> bool:
        return self._clock.now_s < self._cut_until_s[frozenset((one, other))]

    def _start(self, id: DeviceId, shown: Vector) -> None:
        device = self._devices[id] = LockingDevice(id, self._world, shown)
        for other in (other for other in self._ids if other != id):
            device.node.members.note_out_of_reach(other, self._clock.now_s + RETURN_S)
        for other in self._ids:
            self._tell_reach(id, other, self._delay_s())
        self._start_programs(device)

    def _start_programs(self, device: LockingDevice) -> None:
        for _ in range(self._random.choice([1, 2]) if self._is_busy else 0):
            self._run_program(device)

    def _tell_reach(self, id: DeviceId, other: DeviceId, delay_s: float) -> None:
        device = self._devices[id]

        def tell() -> None:
            if not self._is_cut(id, other):
                device.node.members.note_in_reach(other)
            elif device.node.members.known[other].is_in_reach:
                device.node.members.note_out_of_reach(other, self._clock.now_s + RETURN_S)

        if id != other:
            device.after(delay_s, tell)

    def _repeat(self, fault: Callable[[], None], mean_gap_s: float) -> None:
        def strike() -> None:
            if self._is_stormy:
                fault()
                self._repeat(fault, mean_gap_s)

        self._clock.after(self._random.expovariate(1 / mean_gap_s), strike)

    def _part(self, one: DeviceId, other: DeviceId, duration_s: float) -> None:
        pair = frozenset((one, other))
        self._cut_until_s[pair] = max(self._cut_until_s[pair], self._clock.now_s + duration_s)
        self._referee.excuse(one, other, duration_s)
        for id, peer in permutations((one, other)):
            self._tell_reach(id, peer, self._random.choice([self._delay_s(), self._random.uniform(0, NOTICE_S)]))
            self._clock.after(duration_s + 1e-9, partial(self._tell_reach, id, peer, self._delay_s()))

    def _cut(self) -> None:
        side, duration_s = self._random.sample(self._ids, len(self._ids) // 2), self._random.choice([0.3, 3, 12])
        self.trace.note("network", "partitions", f"{side} for {duration_s} s")
        for one, other in combinations(self._ids, 2):
            if (one in side) != (other in side):
                self._part(one, other, duration_s)

    def _crash(self) -> None:
        if (device := self._devices[self._random.choice(self._ids)]).is_running:
            self.trace.note(device.id.decode(), "crashes")
            device.stop()
            self._isolate(device.id, down_s := self._random.choice([0.1, 2, 12]))
            self._clock.after(down_s, partial(self._start, device.id, device.shown))

    def _isolate(self, id: DeviceId, duration_s: float) -> None:
        for other in (other for other in self._ids if other != id):
            self._part(id, other, duration_s)

    def _freeze(self) -> None:
        """A short freeze must be waited for. Nobody is told of either kind."""
        device, duration_s = self._devices[self._random.choice(self._ids)], self._random.choice([3, 14])
        if device.frozen_until_s + SETTLE_S < self._clock.now_s:
            self.trace.note(device.id.decode(), "freezes", f"for {duration_s} s")
            device.frozen_until_s = self._clock.now_s + duration_s
            for other in self._ids if duration_s > MAX_UNANSWERED * REPEAT_S or self._loss else ():
                self._referee.excuse(device.id, other, duration_s)

    def _region(self, file: int, *, is_exclusive: bool) -> Region:
        """File 0 goes by one path and two inodes, as if two devices had made it."""
        first, inode = self._random.randrange(3), b"inode %d" % (file or -self._random.randrange(2))
        return Region(
            (inode, b"path %d" % file), LockRange(first, self._random.choice([first, 2, LAST_BYTE]), is_exclusive)
        )

    def _run_program(self, device: LockingDevice) -> None:
        """Takes one lock, or two in an order that cannot deadlock on one machine."""
        random, owner = self._random, object()
        regions = [
            self._region(file, is_exclusive=random.random() < 0.7) for file in random.choice([[0], [0], [1], [0, 1]])
        ]

        def take(is_going_on: bool) -> None:
            if is_going_on and regions:
                intent = random.choice([Intent.WAIT] * 5 + [Intent.TRY, Intent.TRY, Intent.READ])
                call = device.lock(owner, regions.pop(0), intent, take)
                if random.random() < 0.1:
                    device.after(self._delay_s(), partial(device.interrupt, call))
            else:
                device.after(random.choice([self._delay_s(), self._delay_s(), 0.5, 2]) * is_going_on, finish)

        def finish() -> None:
            device.unlock(owner)
            if self._is_busy:
                self._run_program(device)

        device.after(random.choice([0, 0, self._delay_s(), 1, 3]), partial(take, True))

    def _drain(self) -> None:
        self._clock.run_until_idle(DRAIN_S)
        if any(device.calls for device in self._devices.values()):
            raise Stuck(f"These still wait: {[call.request for each in self._devices.values() for call in each.calls]}")

    def _contest(self) -> None:
        """Every device has programs that lock one file again the moment that they have released it."""
        grants, each = Counter[object](), self._random.choice([1, 2])
        programs = [(device, object()) for device in self._devices.values() for _ in range(each)]

        def compete(device: LockingDevice, owner: object) -> None:
            device.unlock(owner)
            if grants[owner] < CONTEST_TURNS:
                device.lock(owner, CONTESTED, Intent.WAIT, partial(hold, device, owner, grants.total()))

        def hold(device: LockingDevice, owner: object, grants_before: int, _: bool) -> None:
            if grants.total() - grants_before > 2 * len(programs):
                raise Starved(f"{grants.total() - grants_before} others went first, of {len(programs)} programs.")
            grants[owner] += 1
            device.after(self._latency_s * self._random.uniform(2, 6), partial(compete, device, owner))

        for device, owner in programs:
            device.after(0, partial(compete, device, owner))
        self._drain()

    def _upgrade(self) -> None:
        """The holder of a shared lock makes it exclusive, though everybody else has been waiting for longer."""
        (holder, *waiters), owner = self._devices.values(), object()
        shared = Region(CONTESTED.keys, LockRange(0, LAST_BYTE, False))
        holder.after(0, lambda: holder.lock(owner, shared, Intent.WAIT, lambda _: None))
        for each in waiters:
            each.after(1, partial(each.lock, each, CONTESTED, Intent.WAIT, lambda _, each=each: each.unlock(each)))
        holder.after(2, lambda: holder.lock(owner, CONTESTED, Intent.WAIT, lambda _: holder.unlock(owner)))
        self._drain()

    def _lock_alone(self) -> None:
        device, results = self._devices[self._random.choice(self._ids)], list[bool]()
        for turn in range(3):
            sent = self._sent
            device.after(0, lambda: device.lock(device, CONTESTED, Intent.TRY, results.append))
            self._drain()
            device.after(0, partial(device.unlock, device))
            self._drain()
            if not results[-1] or (turn and self._sent > sent):
                raise Wasteful(f"Try {turn} gave {results[-1]}, for {self._sent - sent} messages.")

    def _lock_apart(self) -> None:
        """One device has the promises, and another takes the lock while they are apart and keeps it afterwards."""
        keeper, taker = self._random.sample(list(self._devices.values()), 2)
        keeper.after(0, lambda: keeper.lock(keeper, CONTESTED, Intent.WAIT, lambda _: keeper.unlock(keeper)))
        self._drain()
        self._part(keeper.id, taker.id, 3)
        taker.after(0, lambda: taker.lock(taker, CONTESTED, Intent.WAIT, lambda _: None))
        keeper.after(SETTLE_S + 4, lambda: keeper.lock(keeper, CONTESTED, Intent.TRY, lambda _: None))
        taker.after(SETTLE_S + 8, partial(taker.unlock, taker))
        self._drain()

    def _lose_holder(self) -> None:
        """The holder is lost for good, whether or not anyone is told."""
        holder, waiter = self._random.sample(list(self._devices.values()), 2)
        holder.after(0, lambda: holder.lock(holder, CONTESTED, Intent.WAIT, lambda _: None))
        waiter.after(1, lambda: waiter.lock(waiter, CONTESTED, Intent.WAIT, lambda _: None))
        self._clock.run_for(3)
        holder.stop()
        self._referee.excuse(holder.id, waiter.id, DRAIN_S)
        if is_noticed := self._random.random() < 0.5:
            waiter.after(0, lambda: waiter.node.members.note_out_of_reach(holder.id, self._clock.now_s + RETURN_S))
        self._clock.run_for((LOST_HOLDER_S if is_noticed else MAX_UNANSWERED * REPEAT_S) + REPEAT_S + 0.5)
        if waiter.calls:
            raise Stuck("The lock of a lost holder was not given to its waiter in the stated time.")


def simulate(seed: int, write_line: Callable[[str], None] | None = None) -> Counter[str]:
    """Returns how often each kind of event happened, or raises the referee's complaint."""
    (scenario := Scenario(seed, write_line)).run()
    return scenario.trace.counts
