"""Remembers where each member was last found. These are hints: the handshake decides who is really there."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain

from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.roster import Roster
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.address import Address
from oceanfs.runtime.signal import Signal

MAX_ADDRESSES, MAX_PUBLIC_KEPT = 8, 4


def address_fact(device: DeviceId, addresses: tuple[Address, ...]) -> bytes:
    """Returns the bytes that stand for a member's first address among the fingerprints of a greeting."""
    return device + "".join(map(str, addresses[:1])).encode(errors="replace")


class AddressBook:
    """The known addresses of each member, the likeliest first."""

    def __init__(self, store: Store, own_id: DeviceId | None = None) -> None:
        self._store, self._own_id = store, own_id
        self._table = Table(store, "address", tuple[Address, ...])
        self._known = {DeviceId(key): self._table[key] for key in self._table.keys_from()}
        self._public_table = Table(store, "public address", tuple[Address, ...])
        self._public = {DeviceId(key): self._public_table[key] for key in self._public_table.keys_from()}
        self._sighted: dict[DeviceId, tuple[Address, ...]] = {}
        self._inherited: dict[DeviceId, tuple[Address, ...]] = {}
        self.revision, self.changed = 0, Signal()

    def of(self, device: DeviceId) -> tuple[Address, ...]:
        known = self._known.get(device, ())
        if device not in self._sighted and device not in self._public and device not in self._inherited:
            return known
        first = self._inherited.get(device, ()), self._sighted.get(device, ())
        return tuple(dict.fromkeys(chain(*first, known, self._public.get(device, ()))))

    def shared_with(self, host: str) -> dict[DeviceId, tuple[Address, ...]]:
        """Returns the addresses to tell a peer on this host. Loopback addresses mean nothing on another machine."""
        nearby = Address(host, 0).is_loopback
        return {
            device: tuple(address for address in addresses if nearby or not address.is_loopback)
            for device, addresses in (self._inherited | self._known).items()
        }

    def note_found(self, device: DeviceId, address: Address) -> None:
        if address not in self._sighted.get(device, ()):
            self._sighted.pop(device, None)
        self._put_first(device, [address])

    def note_declared(self, device: DeviceId, addresses: Sequence[Address]) -> bool:
        """Records the addresses that the member itself has put in the DHT. Returns whether any of them is new."""
        known = self._known.get(device, ())
        return not all(each in known or each.is_wildcard for each in addresses) and self._put_first(device, addresses)

    def note_public(self, device: DeviceId, declared: Iterable[str]) -> None:
        """Records the addresses in a member's links. One that it stops naming stays, since a mapping may come back."""
        named, before = [], self._public.get(device, ())
        for text in declared:
            with suppress(Malformed):
                named.append(Address.parse(text))
        kept = tuple(dict.fromkeys(each for each in (*named, *before) if each.is_public))[:MAX_PUBLIC_KEPT]
        if set(kept) != set(before) and device != self._own_id:
            self._public[device] = kept
            self._note_change()
            with suppress(DiskFull):
                self._store.write([self._public_table.put(device, kept)])

    def note_sighted(self, device: DeviceId, addresses: tuple[Address, ...]) -> None:
        """Records an mDNS notice. Anyone nearby can replay an old one, so it is not stored and displaces nothing."""
        before, self._sighted[device] = self._sighted.get(device), addresses
        if before != addresses:
            self._note_change()

    async def inherit(self, outer: "AddressBook", ledger: Ledger) -> None:
        """Keeps taking what the parent folder knows of this one's members. A device has one port for both."""

        def situation() -> object:
            return outer.revision, ledger.roster.id

        while True:
            inherited = {member.id: known for member in ledger.roster.members if (known := outer.of(member.id))}
            if inherited != self._inherited:
                self._inherited = inherited
                self._note_change()
            await (outer.changed | ledger.changed).until_changed(situation, situation())

    def note_heard(self, hints: dict[DeviceId, tuple[Address, ...]], roster: Roster) -> None:
        """Takes a peer's hints, but only for a member with no address, or for this device. The DHT tells of moves."""
        for device, addresses in hints.items():
            known = self._known.get(device, ())
            if device in roster and addresses and (not known or (device == self._own_id and addresses[0] not in known)):
                self._put_first(device, addresses[:1])

    def _put_first(self, device: DeviceId, addresses: Iterable[Address]) -> bool:
        known = self._known.get(device, ())
        kept = tuple(dict.fromkeys(each for each in (*addresses, *known) if not each.is_wildcard))[:MAX_ADDRESSES]
        if kept != known:
            self._store.write([self._table.put(device, kept)])
            self._known[device] = kept
            self._note_change()
        return kept != known

    def _note_change(self) -> None:
        self.revision += 1
        self.changed.fire()
