"""Peers that run the production DHT, and come and go independently. All chance comes from one seed.

Any two that are online can exchange messages. `Network` keeps a connection for each pair, too many for a thousand.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from random import Random

from oceanfs.history.roster import Member, Role, Roster
from oceanfs.history.units import NO_UNITS
from oceanfs.keys.identity import Identity
from oceanfs.location.keyspace import random_key
from oceanfs.location.node import DhtNode
from oceanfs.location.policy import DhtSettings
from testkit.simulation.clock import Clock, Timer
from testkit.simulation.network import Weather

VOLUME = b"v" * 32
CALM = Weather(latency_s=0.02)
CONTACTS = 3
"""That a peer is given when it starts."""


@cache
def identity(number: int) -> Identity:
    return Identity(random_key(b"peer", number))


def member(who: Identity, *, lazy: bool = False) -> Member:
    return Member(who.id, who.id.hex()[:12], Role.READER, NO_UNITS, who.exchange_key, b"", None, lazy)


class Peer:
    """One simulated peer, which runs a production DHT node while it is online."""

    def __init__(self, population: "Population", who: Identity) -> None:
        self.population, self.identity, self.id = population, who, who.id
        self.node: DhtNode | None = None
        self.disk = {}
        self.tamper: Callable = lambda envelope: envelope
        """Applied to what it sends."""
        self._timer, self._wake_s = Timer(None), math.inf

    def start(self) -> None:
        population = self.population
        contacts = population.random.sample(population.online, min(CONTACTS, len(population.online)))
        self.node = DhtNode(self.identity, VOLUME, lambda: population.roster, population.settings, self.disk.values())
        population.online.append(self)
        self.node.join([peer.id for peer in contacts], population.clock.now_s)
        self._act()

    def stop(self) -> None:
        self.population.online.remove(self)
        self._timer.cancel()
        self.node, self._wake_s = None, math.inf

    def lookup(self, subject, then) -> None:
        self.node.lookup(subject, then, self.population.clock.now_s)
        self._act()

    def store(self, subject, revise, then) -> None:
        self.node.store(subject, revise, then, self.population.clock.now_s)
        self._act()

    def receive(self, sender, envelope) -> None:
        if self.node is not None:
            self.node.hear(sender, envelope, self.population.clock.now_s)
            self._act()

    def _wake(self) -> None:
        self._wake_s = math.inf
        self._act()

    def _act(self) -> None:
        envelopes, wake_s = self.node.advance(self.population.clock.now_s)
        for key, record in self.node.record_store.take_changes().items():
            self.population.disk_writes += 1
            self.disk.pop(key, None)
            self.disk |= {key: record} if record else {}
        for device, envelope in envelopes:
            self.population.send(self, self.population.by_id[device], self.tamper(envelope))
        if wake_s < self._wake_s:
            self._timer.cancel()
            self._timer, self._wake_s = self.population.clock.at(wake_s, self._wake), wake_s


class Population:
    """All the peers of a simulation, with their clock and the delivery of their messages."""

    def __init__(self, size: int, seed: int, settings: DhtSettings, online: float = 1, weather: Weather = CALM) -> None:
        self.random, self.clock, self.settings, self.weather = Random(seed), Clock(), settings, weather
        self.clock.max_events = math.inf
        self.peers = [Peer(self, identity(number)) for number in self.random.sample(range(2 * size), size)]
        self.by_id = {peer.id: peer for peer in self.peers}
        self.roster = Roster(tuple(member(peer.identity) for peer in self.peers))
        self.online: list[Peer] = []
        self.envelopes = self.disk_writes = 0
        self._share = online
        for peer in self.peers[: round(size * online)]:
            peer.start()
            self.clock.run_for(0.2)
        self.clock.run_for(10)

    def churn(self, memory_s: float) -> None:
        """From now on each peer is online its share of the time, and forgets its state by 1/e in `memory_s`."""

        def schedule(peer: Peer) -> None:
            rate = (1 - self._share if peer.node else self._share) / memory_s
            self.clock.after(self.random.expovariate(rate), partial(flip, peer))

        def flip(peer: Peer) -> None:
            (peer.stop if peer.node else peer.start)()
            schedule(peer)

        for peer in self.peers:
            schedule(peer)

    def anyone(self) -> Peer:
        return self.random.choice(self.online)

    def send(self, sender: Peer, receiver: Peer, envelope) -> None:
        self.envelopes += 1
        random, weather = self.random.random, self.weather
        if receiver.node is not None and random() >= weather.loss:
            for _ in range(1 + (random() < weather.duplication)):
                delay_s = weather.latency_s * (0.1 + 1.8 * random())
                self.clock.after(delay_s, partial(receiver.receive, sender.id, envelope))

    def finish(self, operation: Callable, *arguments):
        """Starts a peer's `lookup` or `store`, and runs until it ends. None if the peer leaves first."""
        results, peer, node = [], operation.__self__, operation.__self__.node
        operation(*arguments, results.append)
        while not results and peer.node is node:
            self.clock.run_for(0.25)
        return results[0] if results else None
