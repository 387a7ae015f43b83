"""Measures for how long some work has been on one disk.

It follows one version until that has a second copy, and then the newest that has none. The verdict alone would not do:
on a device that never stops writing, the newest version is always on one disk, though never for long.
"""

import time
from dataclasses import dataclass

from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.safety.census import Census


@dataclass(frozen=True, slots=True)
class Exposure:
    """Work that has had no second copy since a time."""

    since_ns: int
    version: int
    """For work that had not committed, this is the next version."""


class ExposureWatch:
    """Keeps the oldest exposure, across restarts."""

    def __init__(self, own_id: DeviceId, store: Store, ledger: Ledger, census: Census) -> None:
        self._own_id, self._store, self._ledger, self._census = own_id, store, ledger, census
        self._table = Table(store, "exposure", Exposure)

    async def check(self) -> Exposure | None:
        known = self._table.get()
        if known is not None and known.since_ns <= time.time_ns() and await self._is_exposed(known.version):
            return known
        newest = self._ledger.tip.number + self._has_pending_work()
        if newest and await self._is_exposed(newest):
            self._store.write([self._table.put(b"", found := Exposure(time.time_ns(), newest))])
            return found
        if known is not None:
            self._store.write([self._table.delete(b"")])
        return None

    async def _is_exposed(self, version: int) -> bool:
        if version > self._ledger.tip.number:
            return self._has_pending_work()
        return not (await self._census.take(version)).is_on_two_disks

    def _has_pending_work(self) -> bool:
        return any(each.body.writer == self._own_id for each in self._ledger.pending)
