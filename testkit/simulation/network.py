"""Connections that lose, repeat and reorder messages. What is in flight when a connection ends is lost."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from random import Random
from typing import Protocol

from testkit.simulation.clock import Clock
from testkit.simulation.trace import Trace

STRAGGLER_SLOWDOWN = 20


@dataclass(frozen=True, slots=True)
class Weather:
    """The network's latency, and the chances that it loses, repeats or holds up a message."""

    latency_s: float
    """The mean. Each message draws its own, so they overtake one another."""
    loss: float = 0
    duplication: float = 0
    stragglers: float = 0


class Endpoint(Protocol):
    """What the network calls on a process that is attached to it."""

    def connected(self, peer: str) -> None: ...
    def disconnected(self, peer: str) -> None: ...
    def received(self, peer: str, message: object) -> None: ...


class Network:
    """The simulated network.

    Two endpoints are connected whenever both are attached and no partition lies between them.
    """

    def __init__(self, clock: Clock, random: Random, trace: Trace, weather: Weather) -> None:
        self.weather = weather
        self._clock, self._random, self._trace = clock, random, trace
        self._endpoints: dict[str, Endpoint] = {}
        self._sides: dict[str, int] | None = None
        self._connections: dict[tuple[str, str], object] = {}

    def attach(self, name: str, endpoint: Endpoint) -> None:
        self._endpoints[name] = endpoint
        self._rewire()

    def detach(self, name: str) -> None:
        del self._endpoints[name]
        self._rewire()

    def partition(self, sides: Iterable[Sequence[str]]) -> None:
        """Whoever is on no side is alone."""
        sides = list(sides)
        self._trace.note("network", "partitions", " | ".join(" ".join(side) for side in sides))
        self._sides = {name: number for number, side in enumerate(sides) for name in side}
        self._rewire()

    def heal(self) -> None:
        self._trace.note("network", "heals")
        self._sides = None
        self._rewire()

    def send(self, sender: str, receiver: str, message: object) -> None:
        pair = (sender, receiver) if sender < receiver else (receiver, sender)
        if (connection := self._connections.get(pair)) is None:
            return
        random, weather = self._random, self.weather
        if random.random() < weather.loss:
            self._trace.note("network", "loses", f"{type(message).__name__} from {sender} to {receiver}")
            return

        def deliver() -> None:
            if self._connections.get(pair) is connection:
                self._endpoints[receiver].received(sender, message)

        for _ in range(1 + (random.random() < weather.duplication)):
            slowdown = STRAGGLER_SLOWDOWN if random.random() < weather.stragglers else 1
            self._clock.after(weather.latency_s * slowdown * random.uniform(0.1, 1.9), deliver)

    def _rewire(self) -> None:
        before = self._connections
        pairs = [pair for pair in combinations(sorted(self._endpoints), 2) if self._on_one_side(*pair)]
        self._connections = {pair: before.get(pair) or object() for pair in pairs}
        for pair in before:
            if pair not in self._connections:
                for name, peer in (pair, pair[::-1]):
                    if name in self._endpoints:
                        self._endpoints[name].disconnected(peer)
        for pair in pairs:
            if pair not in before:
                for name, peer in (pair, pair[::-1]):
                    self._endpoints[name].connected(peer)

    def _on_one_side(self, one: str, other: str) -> bool:
        return self._sides is None or self._sides.get(one, -1) == self._sides.get(other, -2)


class Streams(Network):
    """A network like TCP: each message is a list, and the lists of one connection arrive in order, once.

    A loss cuts a list short and ends the connection, which the two endpoints then make again.
    """

    def __init__(self, clock: Clock, random: Random, trace: Trace, weather: Weather) -> None:
        super().__init__(clock, random, trace, weather)
        self._last_arrival_s: dict[tuple[object, str], float] = {}

    def send(self, sender: str, receiver: str, message: Sequence[object]) -> None:
        pair = (sender, receiver) if sender < receiver else (receiver, sender)
        if (connection := self._connections.get(pair)) is None:
            return
        random, weather = self._random, self.weather
        if is_lost := random.random() < weather.loss:
            message = message[: random.randrange(len(message))]

        def deliver() -> None:
            if self._connections.get(pair) is connection:
                self._endpoints[receiver].received(sender, message)
            if is_lost and self._connections.get(pair) is connection:
                self._trace.note("network", "loses", f"a message from {sender} to {receiver}")
                self.reset(sender, receiver)

        slowdown = STRAGGLER_SLOWDOWN if random.random() < weather.stragglers else 1
        arrival_s = self._clock.now_s + weather.latency_s * slowdown * random.uniform(0.1, 1.9)
        arrival_s = max(arrival_s, self._last_arrival_s.get((connection, sender), 0))
        self._last_arrival_s[connection, sender] = arrival_s
        self._clock.at(arrival_s, deliver)

    def reset(self, one: str, other: str) -> None:
        """Ends the connection between two endpoints, and makes a new one."""
        if self._connections.pop((min(one, other), max(one, other)), None) is not None:
            self._endpoints[one].disconnected(other)
            self._endpoints[other].disconnected(one)
            self._rewire()
