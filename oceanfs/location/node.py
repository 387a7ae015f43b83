"""One peer of the DHT.

Events go in through the methods. After any of them, persist `record_store.take_changes()` and send what `advance`
returns. Messages may be lost, repeated or reordered. A peer that returns is a new node with its old id and records.
"""

import math
from collections.abc import Callable, Iterable

from oceanfs.history.roster import Aguid, Roster
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Signed
from oceanfs.location.exchange import Exchange, Steps
from oceanfs.location.keyspace import Key, random_key
from oceanfs.location.messages import Envelope, FindReply, Put, Reply, Request
from oceanfs.location.policy import DhtSettings, ReplicationPolicy, sample_size
from oceanfs.location.record_store import RecordStore
from oceanfs.location.records import DhtRecord, Value, is_valid
from oceanfs.location.replicas import LookupResult, Replicas, Revise, StoreOutcome
from oceanfs.location.search import Router

OnStored = Callable[[StoreOutcome], object]


class DhtNode:
    """Serves other peers' requests, runs look-ups and stores, and refreshes its records in rounds."""

    def __init__(
        self,
        identity: Identity,
        volume: Aguid,
        roster: Callable[[], Roster],
        settings: DhtSettings,
        kept: Iterable[Signed[DhtRecord]] = (),
    ) -> None:
        self._own_id, self._roster = identity.id, roster
        self.policy = ReplicationPolicy(settings)
        self.record_store = RecordStore(identity.id, lambda record: is_valid(record, volume, roster()), kept)
        self.router = Router(identity.id, lambda device: device in roster())
        self._replicas = Replicas(identity, volume, self.router, self.record_store, self.policy)
        self._exchange = Exchange(identity.id, self._serve, self.router.note_silent)
        self.rounds = self._draws = 0
        self._round_s: float | None = None
        """When the next refresh round is due, or infinity during one."""

    def join(self, contacts: Iterable[DeviceId], now_s: float) -> None:
        """Fills the routing table from these contacts, of which one that answers is enough."""
        for device in contacts:
            self.router.note_alive(device)
        self._exchange.start(self.router.explore(self._random_key()), lambda _: None, self._deadline_s(now_s))

    def lookup(self, subject: Value, then: Callable[[LookupResult], object], now_s: float) -> None:
        """Finds a record. `subject` is any value of its kind that names the device or group in question."""
        self._exchange.start(self._replicas.read(subject), then, self._deadline_s(now_s))

    def store(self, subject: Value, revise: Revise, then: OnStored, now_s: float) -> None:
        self._exchange.start(self._replicas.write(subject, revise), then, self._deadline_s(now_s))

    def hand_over(self, record: Signed[DhtRecord], devices: Iterable[DeviceId], then: OnStored, now_s: float) -> None:
        """Stores a record with no search, for a caller that knows which peers have newly come to own a replica."""
        self._exchange.start(self._replicas.hand_over(record, devices), then, self._deadline_s(now_s))

    def hear(self, sender: DeviceId, envelope: Envelope, now_s: float) -> None:
        if sender != self._own_id and sender in self._roster():
            self.router.note_alive(sender)
            self._exchange.hear(sender, envelope, self._deadline_s(now_s))

    def advance(self, now_s: float) -> tuple[list[tuple[DeviceId, Envelope]], float]:
        """Returns what to send, and when to be called again."""
        is_due = self._round_s is not None and self._round_s <= now_s
        if is_due and self.router.online == frozenset():  # being cut off says nothing about the others
            self._round_s = None
        elif is_due:
            self._round_s = math.inf
            self._exchange.start(self._refresh(), self._end_round, self._deadline_s(now_s))
        envelopes, wake_s = self._exchange.advance(now_s, self._deadline_s(now_s))
        if self._round_s is None:  # staggered, so that of those who hold a record one repairs it for all
            self._round_s = now_s + self.policy.interval_s * (0.5 + self._random_key()[0] / 256)
        return envelopes, min(wake_s, self._round_s)

    def _serve(self, request: Request) -> Reply:
        if isinstance(request, Put):
            return self.record_store.offer(request.record)
        contacts = tuple(tuple(self.router.table.nearest(key, request.contacts)) for key in request.near)
        if request.record is None:
            return FindReply(None, contacts)
        if request.is_repair:
            self.record_store.note_repaired(request.record)
        return FindReply(self.record_store.get(request.record), contacts)

    def _refresh(self) -> Steps[None]:
        if self.policy.settings.min_copies < self.policy.settings.max_copies:
            others, noise = [each.id for each in self._roster().members if each.id != self._own_id], self._random_key()
            sample = sorted(others, key=lambda device: random_key(noise + device, 0))[: sample_size(len(others))]
            self.policy.note_sample((yield from self.router.count_online(sample)), len(sample))
        yield from self.router.explore(self._random_key())
        counts = []
        for key in self.record_store.neglected():
            counts.append((yield from self._replicas.repair(key)))
        self.record_store.begin_period()
        self.policy.note_round(sum(present for present, _ in counts), sum(wanted for _, wanted in counts))

    def _end_round(self, _: None) -> None:
        self._round_s, self.rounds = None, self.rounds + 1

    def _deadline_s(self, now_s: float) -> float:
        return now_s + self.policy.settings.patience_s

    def _random_key(self) -> Key:
        self._draws += 1
        return random_key(self._own_id, self._draws)
