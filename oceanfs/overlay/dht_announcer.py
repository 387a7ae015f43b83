"""Publishes this device's records in the DHT, whenever one changes or a member that should have a copy lacks it."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import trio

from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.ledger.ledger import Ledger
from oceanfs.location.records import MAX_HOLDERS, Addresses, ArchiveLocation, DhtRecord, HolderList, Value
from oceanfs.overlay.declared_addresses import ARCHIVES, groups_of, to_declare
from oceanfs.overlay.dht_driver import DhtDriver
from oceanfs.overlay.member_finder import MemberFinder
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.peers import Peers
from oceanfs.peers.port import Port
from oceanfs.runtime.signal import Signal
from oceanfs.transfer.replicator import Replicator

SETTLE_S = 0.2
"""How long to wait after a new connection, so that its links come in first and say who is in reach."""
INTERFACES_S = 60
FIRST_RETRY_S, LAST_RETRY_S = 0.5, 3600


@dataclass(slots=True)
class _Published:
    rounds: int
    """The DHT's refresh round. After each, the record is checked, since a clone or a holder may replace it."""
    is_written: bool = False
    record: Signed[DhtRecord] | None = None
    """The stored record, for as long as this device is its author."""
    keepers: set[DeviceId] = field(default_factory=set)


class DhtAnnouncer:
    """Tells the DHT this device's addresses, whether it holds the volume, and where its archive is."""

    def __init__(
        self,
        own_id: DeviceId,
        ledger: Ledger,
        peers: Peers,
        port: Port,
        addresses: AddressBook,
        fill: Replicator,
        dht: DhtDriver,
        finder: MemberFinder,
        describe_archive: Callable[[DeviceId], ArchiveLocation | None],
        archive_changed: Signal,
    ) -> None:
        self._own_id, self._ledger, self._peers, self._port, self._addresses = own_id, ledger, peers, port, addresses
        self._fill, self._dht, self._finder, self._describe_archive = fill, dht, finder, describe_archive
        self._signals = peers.changed | addresses.changed | fill.changed | archive_changed

        self._published: dict[Value, _Published] = {}
        self._is_holder = False

    async def run(self) -> None:
        retry_s = FIRST_RETRY_S
        while True:
            await self._peers.changed.until(lambda: self._peers.routes)
            await trio.sleep(SETTLE_S)
            situation = self._situation()
            is_done = await self._publish_all()
            retry_s = FIRST_RETRY_S if is_done else min(2 * retry_s, LAST_RETRY_S)
            with trio.move_on_after(INTERFACES_S if is_done else retry_s * random.uniform(0.25, 1)):
                await self._signals.until_changed(self._situation, situation)
                await trio.sleep(SETTLE_S / 2)  # The routes change in bursts.

    def _situation(self) -> object:
        self._is_holder |= self._fill.is_complete
        return self._peers.revision, self._addresses.revision, self._is_holder, self._describe_archive(self._own_id)

    async def _publish_all(self) -> bool:
        if not self._peers.routes:
            return True
        rounds, before = self._dht.node.rounds, self._published
        kept = {claim: published for claim, published in before.items() if published.rounds == rounds}
        self._published = {claim: kept.get(claim) or _Published(rounds) for claim in self._claims()}
        async with trio.open_nursery() as nursery:
            for claim, published in self._published.items():
                nursery.start_soon(self._publish, claim, published)
        return all(each.is_written and not self._lacking(each) for each in self._published.values())

    def _claims(self) -> Iterator[Value]:
        listening = self._port.listening
        if listening is not None:
            addresses = to_declare(listening, self._addresses.of(self._own_id))
            self._finder.groups = groups_of(addresses[0])
            yield Addresses(self._own_id, tuple(map(str, addresses)))
        if self._is_holder and len(self._ledger.roster.members) > 2:  # Two members are neighbours anyway.
            yield from map(HolderList, self._finder.groups)
        if (archive := self._describe_archive(self._own_id)) is not None:
            yield archive
            yield HolderList(ARCHIVES)

    async def _publish(self, claim: Value, published: _Published) -> None:
        if not published.is_written:
            revise = partial(self._with_this_device, claim.group) if isinstance(claim, HolderList) else lambda _: claim
            outcome = await self._dht.store(claim, revise)
            if outcome.record is not None and outcome.keepers and not outcome.is_outbid:
                published.is_written, published.keepers = True, set(outcome.keepers)
                published.record = outcome.record if outcome.record.body.signer == self._own_id else None
        if published.record is not None and (lacking := self._lacking(published)):
            outcome = await self._dht.hand_over(published.record, lacking)
            published.keepers |= outcome.keepers
            if outcome.is_outbid:  # A list is left to its later author. Any other record is written again.
                published.record, published.is_written = None, isinstance(claim, HolderList)

    def _lacking(self, published: _Published) -> set[DeviceId]:
        owners = [] if published.record is None else self._dht.owners(published.record.body.value)
        return set(owners) - published.keepers

    def _with_this_device(self, group: str, found: list[Value]) -> HolderList | None:
        """Adds this device to a list of holders, or returns None. It displaces only one that is out of reach."""
        routes, lists = self._peers.routes, [each.devices for each in found if isinstance(each, HolderList)]
        listed = dict.fromkeys(device for each in lists for device in each)
        if len(set(lists)) == 1 and (self._own_id in listed or len(listed.keys() & routes) == MAX_HOLDERS):
            return None
        others = sorted((each for each in listed if each != self._own_id), key=lambda each: each not in routes)
        return HolderList(group, (*others[: MAX_HOLDERS - 1], self._own_id))
