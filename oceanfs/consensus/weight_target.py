"""This device's weight target: a number, or the share of the time for which it has been in touch with others."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass

import trio

from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.dissemination.link_map import TARGET_SCALE
from oceanfs.peers.peers import Peers

SAMPLE_S = 10
SAVE_EVERY_S = 600
MEMORY_S = 14 * 86_400
PRIOR_S = 600
"""A device starts as if it had been online for this long, so that its first minutes do not swing its weight."""
STEPS = 20
"""Measured targets are rounded to twentieths, since each change moves weight."""


@dataclass(frozen=True, slots=True)
class Uptime:
    """The seconds online and in all, up to a time. Old seconds count for exponentially less."""

    online_s: float
    total_s: float
    until_s: float

    def later(self, now_s: float, *, was_online: bool) -> "Uptime":
        """Returns the uptime as of a later time. A gap much longer than a sample is time spent off or asleep."""
        elapsed_s = min(max(now_s - self.until_s, 0), MEMORY_S)
        online_s = min(elapsed_s, 2 * SAMPLE_S) if was_online else 0
        kept = math.exp(-elapsed_s / MEMORY_S)
        return Uptime(self.online_s * kept + online_s, self.total_s * kept + elapsed_s, now_s)

    @property
    def share(self) -> float:
        return max(round(STEPS * (self.online_s + PRIOR_S) / (self.total_s + PRIOR_S)), 1) / STEPS


class WeightTarget:
    """Tells the other members this device's target, which it measures if the user has asked for that."""

    def __init__(self, store: Store, peers: Peers) -> None:
        self._store, self._peers = store, peers
        self._table = Table(store, "uptime", Uptime)
        self._uptime: Uptime | None = None
        """This is None unless the target is measured."""

    def configure(self, target: float | None, *, measure: bool) -> None:
        if measure:
            saved = self._table.get() or Uptime(0.0, 0.0, time.time())
            self._uptime = self._uptime or saved.later(time.time(), was_online=False)
        elif (self._uptime or self._table.get()) is not None:
            self._uptime = None
            self._store.write(self._table.clear())
        self._declare(target if self._uptime is None else self._uptime.share)

    async def run(self) -> None:
        saved_at_s = -math.inf
        while True:
            await self._peers.changed.until(lambda: self._uptime)
            if trio.current_time() - saved_at_s >= SAVE_EVERY_S:
                self.save()
                saved_at_s = trio.current_time()
            await trio.sleep(SAMPLE_S)
            if self._uptime is not None:
                self._uptime = self._uptime.later(time.time(), was_online=bool(self._peers.by_id))
                self._declare(self._uptime.share)

    def save(self) -> None:
        """Stores the uptime. After a restart, the time since the last save counts as time spent off."""
        if self._uptime is not None:
            with suppress(DiskFull):
                self._store.write([self._table.put(b"", self._uptime)])

    def _declare(self, target: float | None) -> None:
        self._peers.weight_target = None if target is None else round(target * TARGET_SCALE)
        self._peers.changed.fire()
