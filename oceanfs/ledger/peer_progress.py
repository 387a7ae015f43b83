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
    """How far a member had got at one time."""

    time_ns: int = 0
    """The time is by that member's clock."""
    tip: int | None = None
    complete: int = 0
    """The member has all that it keeps of every version below this one."""
    generation: int = 0


class PeerProgress:
    """Stores each member's last known position, and the oldest version that it may still write on."""

    def __init__(self, store: Store, ledger: Ledger) -> None:
        self._store, self._ledger = store, ledger
        self._table = Table(store, "whereabout", PeerPosition)
        self._passed = Table(store, "passed", int)

    def of(self, device: DeviceId) -> PeerPosition:
        return self._table.get(device) or PeerPosition()

    def note(self, device: DeviceId, position: PeerPosition) -> None:
        """Keeps the latest position and not the highest, since a device that was restored has gone back."""
        known = self.of(device)
        if position.time_ns >= known.time_ns and replace(position, time_ns=known.time_ns) != known:
            with suppress(DiskFull):
                self._store.write([self._table.put(device, position)])
            self._ledger.changed.fire()

    def passed(self, device: DeviceId) -> int:
        """Returns a version before which the member will never again base an update."""
        return self._passed.get(device) or 0

    def forget_passed(self) -> None:
        """Is called in a new generation, where the same numbers name other versions."""
        with self._store.space.collecting():
            self._store.write(self._passed.clear())

    def note_passed(self, device: DeviceId, number: int) -> None:
        if number > self.passed(device):
            with self._store.space.collecting():
                self._store.write([self._passed.put(device, number)])
            self._ledger.changed.fire()
