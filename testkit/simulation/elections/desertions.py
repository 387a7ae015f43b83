"""Faults aimed at the moments when a device is hardest to do without. No restart follows a desertion."""

from testkit.simulation.elections.referee import Referee
from testkit.simulation.world import Host, World


class Desertions:
    """Makes a device leave just after it has proposed, ratified or transferred, if the others have a quorum."""

    def __init__(self, world: World, referee: Referee) -> None:
        self._world, self._referee = world, referee
        self._chance = world.random.choice([0, 0.2, 0.7])
        self._ratifier_chance = world.random.choice([0, 0.2, 0.7])
        self._is_over = False

    def end(self) -> None:
        self._is_over = True

    def soon(self, host: Host, how: str) -> None:
        """Perhaps stops the host in a moment. Its candidate, vote or transfer may get out, but not the blocks."""

        def leave() -> None:
            if self._can_spare(host):
                host.stop(how)

        if not self._is_over and self._world.random.random() < self._chance:
            host.after(self._world.random.uniform(0, 3 * self._world.network.weather.latency_s), leave)

    def after_ratifying(self, host: Host) -> None:
        """Perhaps stops the host at once. Its unsent ratification may have decided the election, unknown to all."""
        if self._world.random.random() < self._ratifier_chance and self._can_spare(host):
            host.stop_mid_handler("deserts with its ratification")

    def _can_spare(self, host: Host) -> bool:
        """Without a quorum nothing more would happen, and the rest of the storm would test nothing."""
        others = [each.process.id for each in self._world.hosts.values() if each.process and each is not host]
        return not self._is_over and self._referee.elections[-1].is_quorum_of(others)
