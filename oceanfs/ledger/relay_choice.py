"""Which relays this device uses.

The volume's relay is in the roster. A device that is out of reach cannot hear of that, so a relay can also be set on
one device, which then uses both until the roster names the same one. A nested folder also uses its parent's.
"""

from contextlib import suppress

from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.history.relay_address import RelayAddress
from oceanfs.ledger.ledger import Ledger
from oceanfs.runtime.signal import Signals


class RelayChoice:
    """The volume's relay, and the one that was set on this device alone."""

    def __init__(self, store: Store, ledger: Ledger, outer: "RelayChoice | None" = None) -> None:
        self._store, self._ledger, self._outer = store, ledger, outer
        self.changed: Signals = ledger.changed | outer.changed if outer else ledger.changed
        self._table = Table(store, "relay", RelayAddress)
        self._own = self._table.get()

    @property
    def own(self) -> RelayAddress | None:
        if self._own is not None and self._own == self._ledger.roster.relay:
            with suppress(DiskFull):
                self._store.write(self._table.clear())
            self._own = None
        return self._own

    @property
    def newest(self) -> RelayAddress | None:
        return self._outer.newest if self._outer else self.own or self._ledger.roster.relay

    def relays(self) -> set[RelayAddress]:
        relays = {relay for relay in (self.own, self._ledger.roster.relay) if relay is not None}
        return relays | self._outer.relays() if self._outer else relays

    def set_own(self, relay: RelayAddress | None) -> None:
        self._store.write(self._table.clear() if relay is None else [self._table.put(b"", relay)])
        self._own = relay
        self._ledger.changed.fire()
