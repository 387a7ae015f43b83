"""Drives this device's node of the DHT. Its messages are routed over the members' connections."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import trio

from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.history.roster import MAX_MEMBERS
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Signed
from oceanfs.ledger.ledger import Ledger
from oceanfs.location.keyspace import replica_keys
from oceanfs.location.node import DhtNode
from oceanfs.location.policy import DhtSettings
from oceanfs.location.records import DhtRecord, Value, key_of
from oceanfs.location.replicas import LookupResult, Revise, StoreOutcome
from oceanfs.net.messages import RoutedEnvelope
from oceanfs.peers.peers import Peers
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.runtime.signal import Signal

T = TypeVar("T")

INTERVAL_S_PER_MEMBER = 60
"""Messages pass through the voters, so a larger volume repairs each record less often, to keep the total rate."""


class DhtDriver(PeerProtocol):
    """Runs this device's node of the DHT. It keeps nothing for a peer, so one object serves every connection."""

    def __init__(self, identity: Identity, store: Store, ledger: Ledger, peers: Peers) -> None:
        self._own_id, self._store, self._ledger, self._peers = identity.id, store, ledger, peers
        self._table = Table(store, "location", Signed[DhtRecord])
        self.node = DhtNode(identity, ledger.tip.volume, lambda: ledger.roster, self._settings(), self._table.values())
        self.arrivals = 0
        """How often a member has come into reach."""
        self._revision, self._stirred = -1, Signal()

    async def lookup(self, subject: Value) -> LookupResult:
        return await self._result_of(partial(self.node.lookup, subject))

    async def store(self, subject: Value, revise: Revise) -> StoreOutcome:
        return await self._result_of(partial(self.node.store, subject, revise))

    async def hand_over(self, record: Signed[DhtRecord], devices: set[DeviceId]) -> StoreOutcome:
        return await self._result_of(partial(self.node.hand_over, record, sorted(devices)))

    def owners(self, subject: Value) -> list[DeviceId]:
        """Returns the members in reach that should have a copy of this record."""
        self.note_reach()
        first = key_of(self._ledger.tip.volume, subject)
        return self.node.router.expected_owners(replica_keys(first, self.node.policy.copies))

    def handlers(self) -> Handlers:
        return {RoutedEnvelope: self._take}

    def _take(self, message: RoutedEnvelope) -> None:
        if message.to == self._own_id:
            self.note_reach()
            self.node.hear(message.sender, message.envelope, trio.current_time())
            self._stirred.fire()
        elif 0 < message.hops <= MAX_MEMBERS:
            self._peers.route(message.to, replace(message, hops=message.hops - 1))

    def note_reach(self) -> None:
        if self._revision != self._peers.revision:
            self._revision, router = self._peers.revision, self.node.router
            online = [device for device in self._peers.routes if device in self._ledger.roster]
            self.arrivals += not (router.online or frozenset()).issuperset(online)
            router.tell(online)
            self.node.policy.settings = self._settings()

    async def run(self) -> None:
        while True:
            self.note_reach()
            envelopes, wake_s = self.node.advance(trio.current_time())
            if changes := self.node.record_store.take_changes().items():
                with suppress(DiskFull):
                    table = self._table
                    self._store.write([table.put(key, each) if each else table.delete(key) for key, each in changes])
            hops = len(self._ledger.roster.members)
            for device, envelope in envelopes:
                self._peers.route(device, RoutedEnvelope(device, hops, self._own_id, envelope))
            await self._stirred.wait(wake_s)

    async def _result_of(self, begin: Callable[[Callable[[T], object], float], None]) -> T:
        sender, receiver = trio.open_memory_channel[T](1)
        self.note_reach()
        begin(sender.send_nowait, trio.current_time())
        self._stirred.fire()
        return await receiver.receive()

    def _settings(self) -> DhtSettings:
        interval_s = INTERVAL_S_PER_MEMBER * len(self._ledger.roster.members)
        return DhtSettings(min_interval_s=max(DhtSettings().min_interval_s, interval_s))
