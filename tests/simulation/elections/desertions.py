"""Faults aimed at the two moments when a device is hardest to do without. No restart follows a desertion."""

from tests.simulation.elections.referee import Referee
from tests.simulation.world import Host, World


class Desertions:
    def __init__(self, world: World, referee: Referee) -> None:
        self._world, self._referee = world, referee
        self._proposer_chance = world.random.choice([0, 0.2, 0.7])
        self._ratifier_chance = world.random.choice([0, 0.2, 0.7])
        self._is_over = False

    def end(self) -> None:
        self._is_over = True

    def after_proposing(self, host: Host) -> None:
        """Its offer and its vote may get out, and its blocks may not."""

        def leave() -> None:
            if self._can_spare(host):
                host.stop("deserts with its candidate")

        if self._world.random.random() < self._proposer_chance:
            host.after(self._world.random.uniform(0, 3 * self._world.network.weather.latency_s), leave)

    def after_ratifying(self, host: Host) -> None:
        """What it has persisted and not sent may have decided the election, and nobody else can tell."""
        if self._world.random.random() < self._ratifier_chance and self._can_spare(host):
            host.stop_mid_handler("deserts with its ratification")

    def _can_spare(self, host: Host) -> bool:
        """Without a majority nothing more would happen, and the rest of the storm would test nothing."""
        roster = self._referee.tips[-1].roster
        others = {name for name, other in self._world.hosts.items() if other.process is not None and other is not host}
        return not self._is_over and roster.units_of(m.id for m in roster.members if m.name in others).is_majority
