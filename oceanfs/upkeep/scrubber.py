"""Finds rot before a reader does, and replaces damaged blocks with a peer's copy."""

import time
from dataclasses import dataclass

import trio

from oceanfs.blocks.scrub import check_index, check_packs
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.peers.peers import Peers
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import Pause
from oceanfs.transfer.fetcher import Fetcher

BYTES_PER_S = 8 << 20
TICK_S, CLOCK_CHECK_S = 1.0, 60
MAX_HEALING_DELAY_S = 60
PACKS_PER_STEP = 16


@dataclass(frozen=True, slots=True)
class _Progress:
    finished_s: int
    next_pack: int | None
    """The pack at which the pass goes on, or None between passes."""


class Scrubber:
    """Reads and checks the whole store slowly at intervals, and fetches again whatever is damaged."""

    def __init__(self, store: Store, peers: Peers, fetcher: Fetcher) -> None:
        self._store, self._peers, self._fetcher = store, peers, fetcher
        self._table = Table(store, "scrub", _Progress)
        self.interval_s = 7 * 86_400.0
        self._changed = Signal()
        store.catalog.on_damage = self._changed.fire
        self.paused = Pause()
        """`fsck` holds this to keep healing back, so that it can report the damage that it finds."""

    def configure(self, interval_s: float) -> None:
        self.interval_s = interval_s
        self._changed.fire()

    async def run(self) -> None:
        """Checks the store once in each interval. After a restart it takes up the pass where that was left."""
        progress = self._table.get() or self._save(_Progress(_now_s(), None))
        while True:
            if progress.next_pack is None:
                while (left_s := self.interval_s - abs(_now_s() - progress.finished_s)) > 0:
                    await self._changed.wait(trio.current_time() + min(max(left_s, TICK_S), CLOCK_CHECK_S))
                await check_index(self._store, _pace)
            ends = self._store.catalog.pack_ends()
            numbers = sorted(number for number in ends if number >= (progress.next_pack or 0))
            await check_packs(self._store, {number: ends[number] for number in numbers[:PACKS_PER_STEP]}, _pace)
            if len(numbers) > PACKS_PER_STEP:
                progress = self._save(_Progress(progress.finished_s, numbers[PACKS_PER_STEP]))
            else:
                progress = self._save(_Progress(_now_s(), None))

    async def keep_healing(self) -> None:
        delay_s, waited_s, tried = TICK_S, 0.0, None
        while True:
            idle_since_s = trio.current_time()
            await self._changed.until(lambda: self._store.catalog.damaged)
            await trio.sleep(TICK_S)
            waited_s += trio.current_time() - idle_since_s
            await self.paused.until_free()
            situation = len(self._store.catalog.damaged), set(self._peers.all())
            if all(situation) and (situation != tried or waited_s >= delay_s):
                delay_s = min(2 * delay_s, MAX_HEALING_DELAY_S) if situation == tried else TICK_S
                await self._fetcher.fetch_available(list(self._store.catalog.damaged))
                tried, waited_s = (len(self._store.catalog.damaged), situation[1]), 0

    def _save(self, progress: _Progress) -> _Progress:
        self._store.write([self._table.put(b"", progress)])
        return progress


def _now_s() -> int:
    return max(int(time.time()), 0)


async def _pace(size_bytes: int) -> None:
    await trio.sleep(size_bytes / BYTES_PER_S)
