"""Where each member was last found. These are hints: the handshake decides who is really there."""

from collections.abc import Iterable

from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.history.roster import Roster
from oceanfs.keys.identity import DeviceId
from oceanfs.net.address import Address

MAX_ADDRESSES = 6


class AddressBook:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._table = Table(store, "address", tuple[Address, ...])
        self._known = {DeviceId(key): self._table[key] for key in self._table.keys_from()}
        self.revision = 0

    def of(self, device: DeviceId) -> tuple[Address, ...]:
        return self._known.get(device, ())

    def shared_with(self, host: str) -> dict[DeviceId, tuple[Address, ...]]:
        """Loopback addresses mean nothing on another machine."""
        nearby = Address(host, 0).is_loopback
        return {
            device: tuple(address for address in addresses if nearby or not address.is_loopback)
            for device, addresses in self._known.items()
        }

    def found(self, device: DeviceId, address: Address) -> None:
        self._set(device, (address, *self.of(device)))

    def heard(self, hints: dict[DeviceId, tuple[Address, ...]], roster: Roster) -> None:
        """Takes each member's likeliest address. More would let two full books push each other round for ever."""
        for device, addresses in hints.items():
            known = self.of(device)
            if device in roster and addresses and addresses[0] not in known:
                self._set(device, (*known[:1], addresses[0], *known[1:]))

    def _set(self, device: DeviceId, addresses: Iterable[Address]) -> None:
        kept = tuple(dict.fromkeys(address for address in addresses if not address.is_wildcard))[:MAX_ADDRESSES]
        if kept != self.of(device):
            self._store.write([self._table.put(device, kept)])
            self._known[device] = kept
            self.revision += 1
