"""A spell of faults. Each seed draws its own mix, since faults that are always all on hide one another."""

from collections.abc import Callable, Collection
from dataclasses import replace

from testkit.simulation.network import Weather
from testkit.simulation.world import Host, World


class Storm:
    """Injects message loss, partitions and crashes into a world until it is ended."""

    def __init__(self, world: World, latency_s: float) -> None:
        self._world, self._latency_s = world, latency_s
        self._is_over = False
        choice = world.random.choice
        world.network.weather = Weather(
            latency_s, loss=choice([0, 0.02, 0.1, 0.3]), duplication=choice([0, 0.1]), stragglers=choice([0, 0.05, 0.2])
        )
        world.crash_chance = choice([0, 0.01, 0.05])
        world.on_crash = self._restart_later
        for fault in (self._repartition, self._crash_someone):
            if mean_gap_s := choice([0, 3, 10, 30]) * latency_s:
                self._repeat(fault, mean_gap_s)

    def lull(self) -> None:
        """Stops the faults, and brings every host back and into touch."""
        self.end(list(self._world.hosts))
        self._world.network.heal()

    def end(self, survivors: Collection[str]) -> None:
        """Leaves only `survivors` running, and none connected. Messages are still reordered and repeated."""
        world, self._is_over = self._world, True
        world.trace.note("storm", "ends", "leaving " + " ".join(survivors))
        world.crash_chance = 0
        world.network.weather = replace(world.network.weather, loss=0)
        # Nothing is ever sent twice on one connection, so one that has lost a message must end, as TCP's would.
        world.network.partition([])
        for host in world.hosts.values():
            if host.name in survivors:
                host.start()
            else:
                host.stop()

    def _repeat(self, fault: Callable[[], None], mean_gap_s: float) -> None:
        def strike() -> None:
            if not self._is_over:
                fault()
                self._repeat(fault, mean_gap_s)

        self._world.clock.after(self._world.random.expovariate(1 / mean_gap_s), strike)

    def _repartition(self) -> None:
        random, names = self._world.random, list(self._world.hosts)
        if random.random() < 0.3:
            self._world.network.heal()
            return
        random.shuffle(names)
        size = random.randint(min(2, len(names)), len(names))
        self._world.network.partition(names[start : start + size] for start in range(0, len(names), size))

    def _crash_someone(self) -> None:
        self._world.random.choice(list(self._world.hosts.values())).crash()

    def _restart_later(self, host: Host) -> None:
        down_s = self._world.random.choice([0.1, 1, 5, 30]) * self._latency_s
        self._world.clock.after(down_s, lambda: None if self._is_over else host.start())
