"""How far each other member had got when it was last heard from, by any means."""

from contextlib import suppress
from dataclasses import dataclass, replace

from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger


@dataclass(frozen=True, slots=True)
class PeerPosition:
    time_ns: int = 0
    """By that member's clock."""
    tip: int | None = None
    complete: int = 0
    """It has all that it keeps of every version below this."""
    generation: int = 0


class PeerProgress:
    def __init__(self, store: Store, ledger: Ledger) -> None:
        self._store, self._ledger = store, ledger
        self._table = Table(store, "whereabout", PeerPosition)
        self._passed = Table(store, "passed", int)

    def of(self, device: DeviceId) -> PeerPosition:
        return self._table.get(device) or PeerPosition()

    def note(self, device: DeviceId, position: PeerPosition) -> None:
        """The latest word counts, not the highest: a device that was restored has gone back."""
        known = self.of(device)
        if position.time_ns >= known.time_ns and replace(position, time_ns=known.time_ns) != known:
            with suppress(DiskFull):
                self._store.write([self._table.put(device, position)])
            self._ledger.changed.fire()

    def passed(self, device: DeviceId) -> int:
        """It will never again write on a version before this one."""
        return self._passed.get(device) or 0

    def forget_passed(self) -> None:
        """In a new generation the numbers are other versions'."""
        with self._store.space.collecting():
            self._store.write(self._passed.clear())

    def note_passed(self, device: DeviceId, number: int) -> None:
        if number > self.passed(device):
            with self._store.space.collecting():
                self._store.write([self._passed.put(device, number)])
            self._ledger.changed.fire()
