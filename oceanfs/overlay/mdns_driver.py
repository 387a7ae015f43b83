"""Runs mDNS while this device listens on a network and the volume has another member."""

import logging
from contextlib import suppress

import trio

from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.address import Address
from oceanfs.net.mdns import Announcement, AnnouncementKey, Mdns, on_lan
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.port import Port
from oceanfs.runtime.signal import Signal

log = logging.getLogger(__name__)


class MdnsDriver:
    """Starts and stops mDNS, and enters the members that it finds in the address book."""

    def __init__(
        self, own_id: DeviceId, ledger: Ledger, port: Port, addresses: AddressBook, *, is_nested: bool = False
    ) -> None:
        """A nested folder announces itself only to guests, since the owner's devices find each other in the parent."""
        self._is_nested = is_nested
        self._own_id, self._ledger, self._port, self._addresses = own_id, ledger, port, addresses
        self._switched = Signal()
        self._signals = self._switched | ledger.changed | port.changed | port.network_changes.changed

        self._is_enabled = False

    def enable(self, is_enabled: bool) -> None:
        self._is_enabled = is_enabled
        self._switched.fire()

    async def run(self) -> None:
        while True:
            await self._signals.until(self._listening)
            situation, addresses, mdns = self._situation(), on_lan(self._listening()), None
            try:
                mdns = await self._open(addresses) if addresses else None
                await self._signals.until_changed(self._situation, situation)
            finally:
                if mdns is not None:
                    with trio.CancelScope(shield=True):
                        await trio.to_thread.run_sync(mdns.close)
                    log.info("mDNS has stopped")

    def _situation(self) -> object:
        """On another network, or after a wake, it announces and asks afresh."""
        return self._listening(), self._port.network_changes.count

    def _listening(self) -> Address | None:
        """Returns the address to advertise, or None if mDNS should not run. An offline device has no port."""
        listening, members = self._port.listening, self._ledger.roster.members
        has_company = any(each.is_guest for each in members) if self._is_nested else len(members) > 1
        return listening if self._is_enabled and has_company and listening and not listening.is_loopback else None

    async def _open(self, addresses: tuple[Address, ...]) -> Mdns | None:
        key, token = AnnouncementKey(self._ledger.chain.version(0).id), trio.lowlevel.current_trio_token()

        def hand_over(announcement: Announcement) -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(self._hear, key, announcement, idempotent=True)

        try:
            mdns = await trio.to_thread.run_sync(Mdns, key, self._own_id, addresses, hand_over)
        except OSError as error:
            log.warning("mDNS cannot start (%s), so members on this network will not find this one by it", error)
            return None
        log.info("mDNS has started")
        return mdns

    def _hear(self, key: AnnouncementKey, announcement: Announcement) -> None:
        device = key.author(announcement, (member.id for member in self._ledger.roster.members))
        if device is not None and device != self._own_id:
            self._addresses.note_sighted(device, announcement.addresses)
