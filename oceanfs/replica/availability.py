"""This device's weight target: a number, or the share of the time for which it has been in touch with others."""

import math
import time
from dataclasses import dataclass

import trio

from oceanfs.blocks.table import Table
from oceanfs.dissemination.atlas import TARGET_SCALE
from oceanfs.replica.parts import Replication

SAMPLE_S = 10
SAVE_EVERY_S = 600
MEMORY_S = 14 * 86_400
PRIOR_S = 600
"""A device starts as if it had been online for this long, so that its first minutes do not swing its weight."""
STEPS = 20
"""Measured targets are rounded to twentieths, since each change moves weight."""


@dataclass(frozen=True, slots=True)
class Uptime:
    online_s: float
    total_s: float
    until_s: float

    def later(self, now_s: float, *, was_online: bool) -> "Uptime":
        """A gap much longer than a sample is time spent off or asleep."""
        elapsed_s = min(max(now_s - self.until_s, 0), MEMORY_S)
        online_s = min(elapsed_s, 2 * SAMPLE_S) if was_online else 0
        kept = math.exp(-elapsed_s / MEMORY_S)
        return Uptime(self.online_s * kept + online_s, self.total_s * kept + elapsed_s, now_s)

    @property
    def share(self) -> float:
        return max(round(STEPS * (self.online_s + PRIOR_S) / (self.total_s + PRIOR_S)), 1) / STEPS


class Availability:
    def __init__(self, parts: Replication) -> None:
        self._parts, self._table = parts, Table(parts.store, "uptime", Uptime)
        self._is_measuring = False

    def aim_at(self, target: float | None, *, measure: bool) -> None:
        self._is_measuring = measure
        if measure:
            target = self._saved().share
        elif self._table.get() is not None:
            self._parts.store.write(self._table.clear())
        self._declare(target)

    async def run(self) -> None:
        while True:
            await self._parts.signal.until(lambda: self._is_measuring)
            uptime, saved_at_s = self._saved(), -math.inf
            while self._is_measuring:
                self._declare(uptime.share)
                if trio.current_time() - saved_at_s >= SAVE_EVERY_S:
                    self._parts.store.write([self._table.put(b"", uptime)])
                    saved_at_s = trio.current_time()
                await trio.sleep(SAMPLE_S)
                uptime = uptime.later(time.time(), was_online=bool(self._parts.peers.by_id))

    def _saved(self) -> Uptime:
        return (self._table.get() or Uptime(0.0, 0.0, time.time())).later(time.time(), was_online=False)

    def _declare(self, target: float | None) -> None:
        scaled = None if target is None else round(target * TARGET_SCALE)
        if scaled != self._parts.peers.target or self._is_measuring:
            self._parts.peers.target = scaled
            self._parts.signal.fire()
