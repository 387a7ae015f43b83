"""Asks the DHT where a member has gone, who holds the volume nearby, and where the archives are."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import trio

from oceanfs.blocks.space import DiskFull
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.location.records import Addresses, ArchiveLocation, HolderList
from oceanfs.overlay.declared_addresses import ANYWHERE, ARCHIVES, usable
from oceanfs.overlay.dht_driver import DhtDriver
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.peers import EXTRA_CALLS_S, Peers
from oceanfs.runtime.signal import Signal

log = logging.getLogger(__name__)

FIRST_PAUSE_S, LAST_PAUSE_S = 0.25, 3600
FRESH_S = 2
"""A look-up that has waited longer for its turn is dropped. If the member is still wanted, a call fails again."""
MAX_HOLDERS_CALLED = 3
LIST_WAIT_S, HOLDER_WAIT_S = 3, 1.5


@dataclass(slots=True)
class _Enquiry:
    serial: int = -1
    """The serial of the member's links, which change when it connects from somewhere new."""
    arrivals: int = -1
    next_s: float = 0
    pause_s: float = FIRST_PAUSE_S


class MemberFinder:
    """Looks up the addresses of members that do not answer, and picks holders to call when blocks are missing."""

    def __init__(
        self, dht: DhtDriver, ledger: Ledger, peers: Peers, book: AddressBook, guess_s: Callable[[DeviceId], float]
    ) -> None:
        self._dht, self._ledger, self._peers, self._book, self._guess_s = dht, ledger, peers, book, guess_s
        self.changed = Signal()
        self.groups: tuple[str, ...] = (ANYWHERE,)
        """The groups of holders that this device is in."""
        self.calls: dict[DeviceId, float] = {}
        """The holders that the dialler is to call, each with the time at which it was picked."""
        self.revision = 0
        self._enquiries: defaultdict[DeviceId, _Enquiry] = defaultdict(_Enquiry)
        self._sought: dict[DeviceId, float] = {}
        self._holders: set[DeviceId] = set()
        self._holders_read_s, self._reading_holders, self._stirred = -math.inf, trio.Lock(), Signal()

    def note_unreachable(self, device: DeviceId) -> None:
        """Queues a look-up after a failed call. For a member out of reach, it waits until another comes into reach."""
        self._dht.note_reach()
        enquiry, links, now_s = self._enquiries[device], self._peers.link_map.links.get(device), trio.current_time()
        if links is not None and links.body.serial != enquiry.serial:
            enquiry = self._enquiries[device] = _Enquiry(links.body.serial)
        may_be_news = device in self._peers.routes or enquiry.arrivals != self._dht.arrivals
        if self._peers.routes and may_be_news and now_s >= enquiry.next_s:
            self._sought[device] = now_s
            self._stirred.fire()

    async def meet_holder(self) -> bool:
        """Calls the nearest holders that are not neighbours, one at a time. Returns whether anyone has answered."""
        peers, known, roster = self._peers, set(self._peers.all()), self._ledger.roster

        def has_met() -> bool:
            return not known.issuperset(peers.all())

        await self._read_holders()
        holders = [device for device in self._holders if device in peers.routes and device in roster]
        holders.sort(key=lambda device: (self._guess_s(device), bool(roster[device].units), device))
        for device in holders:
            may_call = device in self.calls or len(self.calls) < MAX_HOLDERS_CALLED
            if may_call and device not in peers.by_id and not has_met():
                if device not in self.calls:
                    self.calls[device] = trio.current_time()
                    self._note_calls()
                await peers.changed.until(has_met, self.calls[device] + HOLDER_WAIT_S)
        return has_met()

    async def archives(self) -> list[ArchiveLocation]:
        readings = [await self._dht.lookup(ArchiveLocation(device)) for device in await self._listed(ARCHIVES)]
        return [reading.value for reading in readings if isinstance(reading.value, ArchiveLocation)]

    async def run(self) -> None:
        while True:
            for device in list(self._sought):
                is_fresh = self._sought.pop(device) + FRESH_S >= trio.current_time()
                if is_fresh and not self._peers.is_direct(device):
                    await self._look_up(device)
            for device in [
                each for each, since_s in self.calls.items() if since_s + EXTRA_CALLS_S <= trio.current_time()
            ]:
                del self.calls[device]
                self._note_calls()
            if not self._sought:
                await self._stirred.wait(min(self.calls.values(), default=math.inf) + EXTRA_CALLS_S)

    async def _look_up(self, device: DeviceId) -> None:
        """Takes the addresses in each newest record. Two running copies of a device may differ, and either will do."""
        enquiry = self._enquiries[device]
        enquiry.arrivals, enquiry.next_s = self._dht.arrivals, trio.current_time() + enquiry.pause_s
        enquiry.pause_s = min(2 * enquiry.pause_s, LAST_PAUSE_S)
        for record in (await self._dht.lookup(Addresses(device))).newest:
            if isinstance(value := record.body.value, Addresses):
                hosts = [peer.channel.stream.remote_host for peer in self._peers.all()]
                with suppress(DiskFull):
                    if self._book.note_declared(device, usable(value.addresses, hosts)):
                        log.info("the DHT has a new address for %s", self._ledger.roster.name_of(device))

    async def _read_holders(self) -> None:
        async def read(group: str) -> None:
            found.update(await self._listed(group))

        async with self._reading_holders:
            if trio.current_time() >= self._holders_read_s + EXTRA_CALLS_S:
                found: set[DeviceId] = set()
                with trio.move_on_after(LIST_WAIT_S):
                    async with trio.open_nursery() as nursery:
                        for group in self.groups:
                            nursery.start_soon(read, group)
                self._holders, self._holders_read_s = found or self._holders, trio.current_time()

    async def _listed(self, group: str) -> list[DeviceId]:
        values = [record.body.value for record in (await self._dht.lookup(HolderList(group))).newest]
        return sorted({device for value in values if isinstance(value, HolderList) for device in value.devices})

    def _note_calls(self) -> None:
        self.revision += 1
        self.changed.fire()
        self._stirred.fire()
