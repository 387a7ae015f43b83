"""Keeps a lazy device's cache within its size. It stands in for the collector, which keeps whole versions.

Only a block that the newest committed version reaches is ever evicted, since a majority of voters holds that.
"""

import logging
import time
from collections import deque
from collections.abc import Collection, Iterable
from typing import NamedTuple

import trio

from oceanfs.api.upkeep import Evicted
from oceanfs.blocks.catalog import BlockLocation
from oceanfs.blocks.names import Bguid, name_in
from oceanfs.blocks.packs import offset_of
from oceanfs.blocks.reachability import STEP_BLOCKS, MarkSet
from oceanfs.blocks.store import Store
from oceanfs.blocks.sweep import Sweep
from oceanfs.btree.tree import Tree
from oceanfs.consensus.elections import Elections
from oceanfs.errors import OceanError
from oceanfs.ledger.ledger import Ledger
from oceanfs.runtime.gauge import ProgressGauge
from oceanfs.runtime.remaining_work import yield_at_times
from oceanfs.runtime.tasks import Pause
from oceanfs.transfer.cache_budget import CacheBudget
from oceanfs.transfer.fetcher import Fetcher, Unavailable
from oceanfs.transfer.outline import OutlineFetcher
from oceanfs.transfer.subtree import NoSuchPath, SubtreeWalk, quoted
from oceanfs.upkeep.eraser import RemainsEraser
from oceanfs.upkeep.low_water_mark import LowWaterMark
from oceanfs.upkeep.reclaimer import roots_in_progress
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.records import Records
from oceanfs.workspace.workspace import Workspace

log = logging.getLogger(__name__)

TICK_S = 0.25
KEPT_SHARE = 0.75
"""An eviction leaves this share of the cache's size in use. Each walks the outline, so it must free enough."""
CATCH_UPS = 8
RECOUNT_S, RECOUNT_SHARE = 2, 0.01
"""Nothing signals the deletion of a pinned or ignored file, so the cache is recounted, in this share of a core."""


class _Situation(NamedTuple):
    pins_revision: int
    tip: int


class Evictor:
    """Drops the blocks that were read longest ago, and keeps the outline, pins, holds and uncommitted work."""

    def __init__(
        self,
        store: Store,
        ledger: Ledger,
        fetcher: Fetcher,
        elections: Elections,
        workspace: Workspace,
        outline: OutlineFetcher,
        cache: CacheBudget,
        mark: LowWaterMark,
        eraser: RemainsEraser,
    ) -> None:
        self._store, self._ledger, self._fetcher, self._elections = store, ledger, fetcher, elections
        self._workspace, self._outline, self._cache, self._mark = workspace, outline, cache, mark
        self._pins, self.gauge = workspace.pins, ProgressGauge()
        self._eraser = eraser
        self._unfinished: Sweep | None = None
        self.paused = Pause()

        self._store.uses = {}
        self._overhead_bytes = self._uncommitted_bytes = 0

        self._counted_at = self._situation()
        self._fixed_bytes, self._fixed_by = 0, self._what_fixes()
        self._was_filling, self._recount_at_s = False, 0.0

    def spared_versions(self) -> list[int]:
        return []

    def holding_back(self) -> list[str]:
        return []

    async def run(self) -> None:
        rest_s = TICK_S
        while True:
            await trio.sleep(rest_s)
            situation, rest_s = self._situation(), TICK_S
            is_for_eraser = self._eraser.needs_sweep or self._eraser.request() is not None
            was_released = situation != self._counted_at and self._fixed_may_overflow(situation)
            is_full = self._cache.cached_bytes > self._cache.limit_bytes
            if is_full or is_for_eraser or was_released or self._is_recount_due():
                started_s, cpu_s = trio.current_time(), time.thread_time()
                try:
                    await self._evict(set(), regardless=is_for_eraser)
                except Unavailable:
                    await self._fetcher.wait_to_retry()
                rest_s = max(TICK_S, (trio.current_time() - started_s) / 2)
                self._recount_at_s = started_s + RECOUNT_S + (time.thread_time() - cpu_s) / RECOUNT_SHARE

    async def collect(self, *, force: bool, replaced: Collection[Bguid] = ()) -> int:
        return (await self._evict(set(), regardless=True)).freed_bytes

    async def evict(self, path: bytes) -> Evicted:
        workspace, fetcher = self._workspace, self._fetcher
        records = Records((await fetcher.retrying(workspace.present)).tree)
        if (top := await fetcher.retrying(records.find, path)) is None:
            raise NoSuchPath(path, None)
        if pin := await fetcher.retrying(lambda: self._pins.covering(records, top, self._pins.tops(records))):
            top_path = quoted(records.path_of(pin))
            raise OceanError(f"{quoted(path)} is pinned; run `oceanfs-ctl unpin` on {top_path} first.")
        unwanted, files = MarkSet(self._store), list[InodeChange]()
        async for page in SubtreeWalk(records, top, fetcher):
            await unwanted.add(name_in(visit.inode.content.ref) for visit in page if visit.inode.content.ref)
            files += [InodeChange(visit.ino, None, visit.inode) for visit in page if visit.inode.content.ref]
        eviction = await self._evict(unwanted.marked, regardless=True)
        workspace.node_store.keyed_store.forget()
        await workspace.view.invalidate(files)  # or the kernel's cache would make them seem to be here
        return eviction

    def _situation(self) -> _Situation:
        return _Situation(self._pins.revision, self._ledger.tip.number)

    def _fixed_may_overflow(self, situation: _Situation) -> bool:
        """Whether what was pinned or uncommitted at the last count may since have overfilled the cache."""
        may_overflow = self._cache.cached_bytes + self._uncommitted_bytes > self._cache.limit_bytes
        return may_overflow or situation.pins_revision != self._counted_at.pins_revision

    def _what_fixes(self) -> tuple[int, bytes]:
        return self._workspace.working.operations, self._workspace.working.base.root

    def _is_recount_due(self) -> bool:
        if self._cache.cached_bytes + self._fixed_bytes <= self._cache.limit_bytes:
            return False
        if self._was_filling and not self._fetcher.protected_roots():
            return True
        return trio.current_time() >= self._recount_at_s and self._fixed_by != self._what_fixes()

    async def _evict(self, unwanted: set[Bguid], *, regardless: bool) -> Evicted:
        async with self._eraser.lock:
            with self._store.space.collecting(), self._mark.held(), self.gauge.in_use():
                self._begin_gauge()
                await self._finish_sweep()
                while (eviction := await self._try_to_evict(unwanted, regardless)) is None:
                    pass
            return eviction

    def _begin_gauge(self) -> None:
        catalog, ends = self._store.catalog, self._store.catalog.pack_ends()

        def emptied_bytes() -> int:
            return sum(offset_of(ends[number]) for number in ends.keys() - catalog.pack_ends().keys())

        self.gauge.begin("Freeing space", "bytes", count=emptied_bytes)

    async def _try_to_evict(self, unwanted: set[Bguid], regardless: bool) -> Evicted | None:
        """Counts the cache, and evicts if that is due. Returns None if a pin was added meanwhile."""
        store, workspace = self._store, self._workspace
        with trio.move_on_after(TICK_S):
            await workspace.view.catch_up()
        situation, added_bytes, stored_bytes = self._situation(), store.added_bytes, store.catalog.stored_bytes()
        erasure = self._eraser.request()
        reached, whole, outline = MarkSet(store), MarkSet(store), set[Bguid]()
        await reached.add([self._ledger.tip.version.body.root.name])
        committed = set(reached.marked)
        await self._pins.visit(None, marked_base := workspace.working.base, whole.add, with_held=True)
        for _ in self._outline.collect(workspace.trees_in_use(), outline):
            await trio.lowlevel.checkpoint()
        places = await self._places(committed)
        marked_base = await self._catch_up_with_pins(marked_base, whole)
        if situation.pins_revision != self._pins.revision:
            return None

        # From here to the sweep nothing yields, so it is all true of one moment.
        reached.add_at_once(roots_in_progress(self._ledger, self._fetcher, self._elections, workspace))
        layers = workspace.working.layers
        private = [name_in(ref) for records in (layers.local, layers.orphans) for ref in records.draft.refs()]
        whole.add_at_once([*private, *(filling := self._fetcher.protected_roots())])
        deque(self._outline.collect(workspace.trees_in_use(), outline), maxlen=0)
        uncommitted = reached.marked - committed
        newer = uncommitted | whole.marked - committed
        places |= {name: place for name in newer if (place := store.catalog.place(name))}
        kept = uncommitted | whole.marked | outline

        def size_of(names: Iterable[Bguid]) -> int:
            return sum(places[name].size_bytes for name in names if name in places)

        self._counted_at, self._uncommitted_bytes = situation, size_of(uncommitted)
        self._fixed_bytes, self._fixed_by = size_of(kept - outline), self._what_fixes()
        self._was_filling = bool(filling)
        self._cache.note_count(cached_bytes := max(stored_bytes - self._overhead_bytes - size_of(kept), 0), added_bytes)
        if cached_bytes <= self._cache.limit_bytes * (1 + KEPT_SHARE) / 2 and not regardless:
            return Evicted(0, 0, 0)
        cached = self._most_recent({name: places[name] for name in places.keys() - kept - unwanted})
        kept |= cached
        for name in (reached.parents & kept) - whole.marked:
            store.catalog.note_incomplete(name)
        if workspace.working.base.root != marked_base.root:
            self._pins.recheck()  # something may have come under a pin
            self._counted_at = situation._replace(pins_revision=self._pins.revision)
        self._cache.note_count(size_of(cached), added_bytes)
        self._unfinished = Sweep(store, kept)
        freed_bytes = await self._finish_sweep()
        if erasure is not None:
            await self._eraser.begin(erasure)
        self._overhead_bytes = max(store.catalog.stored_bytes() - size_of(kept) - (store.added_bytes - added_bytes), 0)
        log.debug("evicted %d bytes", freed_bytes)
        held_back, pinned = unwanted - outline, whole.marked - uncommitted
        return Evicted(freed_bytes, size_of(held_back & uncommitted), size_of(held_back & pinned))

    async def _catch_up_with_pins(self, marked: Tree, whole: MarkSet) -> Tree:
        """Marks what has come under a pin since `marked`, since an offline device could not fetch that back."""
        workspace = self._workspace
        for _ in range(CATCH_UPS):
            await self.paused.until_free()
            base = (await self._fetcher.retrying(workspace.present)).tree
            if base.root == marked.root:
                return marked
            await self._pins.visit(marked, base, whole.add, with_held=True)
            marked = base
        await self.paused.until_free()
        return marked

    async def _places(self, names: set[Bguid]) -> dict[Bguid, BlockLocation]:
        places = {}
        for number, name in enumerate(names):
            if (place := self._store.catalog.place(name)) is not None:
                places[name] = place
            await yield_at_times(number, STEP_BLOCKS)
        return places

    def _most_recent(self, places: dict[Bguid, BlockLocation]) -> set[Bguid]:
        """Returns the latest blocks that fit. One not read since the daemon started is older than all that were."""
        uses = self._store.uses or {}
        unused = sorted(places.keys() - uses.keys(), key=lambda name: places[name].position)
        kept, room_bytes = [], KEPT_SHARE * self._cache.limit_bytes
        for name in reversed([*unused, *(name for name in uses if name in places)]):
            if (room_bytes := room_bytes - places[name].size_bytes) < 0:
                break
            kept.append(name)
        self._store.uses = dict.fromkeys(reversed(kept))
        return set(kept)

    async def _finish_sweep(self) -> int:
        freed_bytes = 0 if self._unfinished is None else await self._unfinished.run()
        self._unfinished = None
        return freed_bytes
