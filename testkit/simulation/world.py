"""Hosts that crash and restart, on one clock and one network. All chance comes from one seed."""

from collections.abc import Callable
from random import Random
from typing import NoReturn

from testkit.simulation.clock import Clock, Timer
from testkit.simulation.network import Endpoint, Network, Weather
from testkit.simulation.trace import Trace


class _Crash(BaseException):
    """Unwinds a process that dies part of the way through a handler."""


class World:
    """The hosts, the clock, the network and the random source of one run."""

    def __init__(
        self, seed: int, write_line: Callable[[str], None] | None = None, network: type[Network] = Network
    ) -> None:
        self.random = Random(seed)
        self.clock = Clock()
        self.trace = Trace(self.clock, write_line)
        self.network = network(self.clock, self.random, self.trace, Weather(latency_s=0.01))
        self.hosts: dict[str, Host] = {}
        self.crash_chance = 0.0
        """Of dying at each `Host.may_crash`."""
        self.on_crash: Callable[[Host], None] = lambda host: None

    def add_host(self, name: str, boot: Callable[["Host"], Endpoint]) -> "Host":
        """`boot` makes the host's process at each start. Only what `boot` itself refers to survives a crash."""
        self.hosts[name] = host = Host(self, name, boot)
        host.start()
        return host


class Host:
    """All that a process knows of the world. Its handlers run one at a time, and its timers die with it."""

    def __init__(self, world: World, name: str, boot: Callable[["Host"], Endpoint]) -> None:
        self.world, self.name = world, name
        self.process: Endpoint | None = None
        self._boot = boot
        self._timers: list[Timer] = []

    def start(self) -> None:
        if self.process is None:
            self.note("starts")
            self.process = self._boot(self)
            self.world.network.attach(self.name, self)

    def stop(self, why: str = "stops") -> None:
        if self.process is not None:
            self.note(why)
            self.process = None
            while self._timers:
                self._timers.pop().cancel()
            self.world.network.detach(self.name)

    def crash(self, why: str = "crashes") -> None:
        if self.process is not None:
            self.stop(why)
            self.world.on_crash(self)

    def may_crash(self, where: str) -> None:
        if self.world.random.random() < self.world.crash_chance:
            raise _Crash(f"crashes {where}")

    def stop_mid_handler(self, why: str) -> NoReturn:
        """Unlike a crash, this leads to no restart."""
        self.stop(why)
        raise _Crash(why)

    def at(self, time_s: float, handler: Callable[[], None]) -> Timer:
        self._timers.append(self.world.clock.at(time_s, lambda: self._run(handler)))
        return self._timers[-1]

    def after(self, delay_s: float, handler: Callable[[], None]) -> Timer:
        return self.at(self.world.clock.now_s + delay_s, handler)

    def send(self, peer: str, message: object) -> None:
        self.world.network.send(self.name, peer, message)

    def note(self, what: str, detail: str = "") -> None:
        self.world.trace.note(self.name, what, detail)

    def connected(self, peer: str) -> None:
        self.after(0, lambda: self.process.connected(peer))

    def disconnected(self, peer: str) -> None:
        self.after(0, lambda: self.process.disconnected(peer))

    def received(self, peer: str, message: object) -> None:
        self._run(lambda: self.process.received(peer, message))

    def _run(self, handler: Callable[[], None]) -> None:
        try:
            handler()
        except _Crash as crash:
            self.crash(str(crash))
