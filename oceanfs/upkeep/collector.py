"""Frees the blocks that no kept version, and no work in progress, needs."""

import logging
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from heapq import merge
from itertools import chain, groupby

import trio

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.packs import offset_of, pack_of
from oceanfs.blocks.reachability import MarkSet
from oceanfs.blocks.store import Store
from oceanfs.blocks.sweep import KEPT_IF_LIVE, Sweep
from oceanfs.blocks.table import Table
from oceanfs.consensus.elections import Elections
from oceanfs.encoding.shapes import ADDED
from oceanfs.errors import OceanError
from oceanfs.history.policy import SECOND_NS
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.peer_progress import PeerProgress
from oceanfs.peers.peers import Peers
from oceanfs.runtime.gauge import ProgressGauge, WorkSurvey
from oceanfs.runtime.remaining_work import STEP_ITEMS, RemainingWork, yield_at_times
from oceanfs.runtime.tasks import Pause
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.upkeep.eraser import ErasureRequest, RemainsEraser
from oceanfs.upkeep.lazy_writers import RETURN_GRACE_S, LazyWriters
from oceanfs.upkeep.newest_copy import NewestCopy
from oceanfs.upkeep.reclaimer import roots_in_progress
from oceanfs.workspace.workspace import Workspace

log = logging.getLogger(__name__)

TICK_S = 1.0
VIEW_WAIT_S = 5
MAX_RETRY_DELAY_S = 60
BUSY_SHARE, MAX_REST_S = 0.1, 3600
"""Collecting that nobody asked for takes at most this share of the time."""


@dataclass(frozen=True, slots=True)
class _Collected:
    below: int
    """Every version from this one on was spared, dropped or not."""
    count: int
    """How many versions were not spared."""
    erased_below: int | None = field(default=None, metadata=ADDED)
    """Only older rows have this."""


class Collector:
    """Marks and sweeps the blocks of a full device.

    A dropped version's blocks go only when every other writer has passed it, or has been away too long. Until then one
    of them may have written on that version without having fetched all of it.
    """

    def __init__(
        self,
        own_id: DeviceId,
        store: Store,
        ledger: Ledger,
        peers: Peers,
        peer_progress: PeerProgress,
        fetcher: Fetcher,
        elections: Elections,
        workspace: Workspace | None,
        eraser: RemainsEraser,
        newest: NewestCopy,
    ) -> None:
        self._own_id, self._store, self._ledger, self._peers = own_id, store, ledger, peers
        self._peer_progress, self._fetcher, self._elections = peer_progress, fetcher, elections
        self._workspace, self._eraser, self._newest = workspace, eraser, newest
        self._table = Table(store, "collected", _Collected)
        self._collected = self._table.get() or _Collected(0, 0)
        self._lazy_writers = LazyWriters(ledger, peers, peer_progress, self._is_long_gone)
        self._unfinished: Sweep | None = None
        self._survey: WorkSurvey | None = None
        """Measures what the unfinished sweep has still to do."""
        self.gauge = ProgressGauge()
        self.paused = Pause()
        ledger.rewind_listeners.append(self._note_rewind)

    def _note_rewind(self) -> None:
        self._collected = _Collected(0, 0)
        self._peer_progress.forget_passed()
        self._store.write(self._table.clear())

    def spared_versions(self) -> Iterator[int]:
        return self._spared(self._reach(force=False), self._ledger.tip.number + 1)

    def _spared(self, below: int, stop: int, *, force: bool = False) -> Iterator[int]:
        retained, since_ns = self._ledger.retained, () if force else self._lazy_writers.waited_for().values()
        older = merge(retained.numbers(0, below), *(self._kept_as_of(each, below) for each in sorted(since_ns)[:1]))
        return chain((number for number, _ in groupby(older)), retained.possible_bases(below, stop))

    def _kept_as_of(self, time_ns: int, below: int) -> Iterator[int]:
        """What a purge or a drop has removed is not spared for a lazy writer's sake."""
        return self._ledger.retained.numbers_as_of(time_ns, self._ledger.retained.erased_below, below)

    def holding_back(self) -> list[str]:
        retained, writers = self._ledger.retained, list(self._laggards())
        for writer, since_ns in self._lazy_writers.waited_for().items():
            is_away = writer not in self._peers.routes and writer not in writers
            if is_away and not all(map(retained.is_kept, self._kept_as_of(since_ns, retained.dropped_below))):
                writers.append(writer)
        return list(map(self._ledger.roster.name_of, writers))

    def _laggards(self) -> dict[DeviceId, int]:
        """Returns the writers that may still need a dropped version, with the first version that each may need."""
        ledger = self._ledger
        if (dropped_below := ledger.retained.dropped_below) <= self._collected.below:
            return {}
        writers = (each.id for each in ledger.roster.members if each.role.may_write and each.id != self._own_id)
        passed = {writer: self._peer_progress.passed(writer) for writer in writers}
        return {
            writer: number
            for writer, number in passed.items()
            if number < dropped_below and (writer in self._peers.routes or not self._is_long_gone(writer, number))
        }

    def _is_long_gone(self, writer: DeviceId, passed: int) -> bool:
        """Whether a writer has been away too long, as of the last thinning, which is slow to believe the clock."""
        ledger, position = self._ledger, self._peer_progress.of(writer)
        now_ns = max((each.at_ns for each in ledger.retained.thinnings), default=0)
        first_missed = max(passed, position.tip or 0, ledger.roster[writer].joined) + 1
        if first_missed > ledger.tip.number or ledger.chain.gap_holding(first_missed) is not None:
            return False
        return now_ns - ledger.chain.time_of(first_missed, now_ns) > ledger.roster.retention.away_s * SECOND_NS

    def _reach(self, *, force: bool) -> int:
        """Returns the version before which the dropped ones may be collected."""
        dropped_below = self._ledger.retained.dropped_below
        needed_from = min(() if force else self._laggards().values(), default=dropped_below)
        return min(max(needed_from, self._collected.below), dropped_below)

    async def run(self) -> None:
        rest_s, settled = TICK_S, None
        while True:
            await self._ledger.changed.until(lambda: self._ledger.retained.dropped_below)
            await trio.sleep(rest_s)
            started_s, below = trio.current_time(), self._reach(force=False)
            is_for_eraser = self._eraser.needs_sweep or self._erasure_for(below) is not None
            lazy_writers = self._lazy_writers.waited_for()
            if settled == (situation := (self._ledger.retained.situation, below, lazy_writers)) and not is_for_eraser:
                rest_s, signals = TICK_S, self._ledger.changed | self._peers.changed | self._eraser.changed
                await signals.wait(started_s + RETURN_GRACE_S if lazy_writers else math.inf)
                continue
            try:
                if is_for_eraser or await self._dropped_before(below) != self._collected.count:
                    log.info("collected %d bytes", await self.collect(force=False))
                settled = situation
                rest_s = max(TICK_S, min((trio.current_time() - started_s) / BUSY_SHARE, MAX_REST_S))
            except OceanError as error:  # each attempt walks the whole volume
                log.info("could not collect: %s", error)
                rest_s = min(2 * rest_s, MAX_RETRY_DELAY_S)

    async def collect(self, *, force: bool, replaced: Collection[Bguid] = ()) -> int:
        """Collects now, and returns about how many bytes that freed."""
        async with self._eraser.lock:
            with self._store.space.collecting(), self.gauge.in_use():
                freed_bytes = await self._finish_sweep()
                if self._workspace is not None:
                    with trio.move_on_after(VIEW_WAIT_S):  # what is still shown cannot go
                        await self._workspace.view.catch_up()
                below = self._reach(force=force)
                erasure = self._erasure_for(below)
                collected = _Collected(below, await self._dropped_before(below, force=force))
                self._unfinished = Sweep(self._store, marked := await self._mark(below, replaced, force=force))
                self._survey = partial(self._packs_to_empty, marked, pack_of(self._store.packs.end))
                freed_bytes += await self._finish_sweep()
                self._store.write([self._table.put(b"", collected)])
                self._collected = collected
                if erasure is not None:
                    await self._eraser.begin(erasure)
            self._store.space.adjust_reserve_file()
        return freed_bytes

    def _erasure_for(self, below: int) -> ErasureRequest | None:
        """Returns the erasure that is due, unless a collection with this reach would spare what is to be erased."""
        return self._eraser.request() if self._ledger.retained.erased_below <= below else None

    async def _dropped_before(self, below: int, *, force: bool = False) -> int:
        """Counts the versions that a collection with this reach does not spare."""
        count = stop = max(below, self._ledger.retained.dropped_below)
        for _ in self._spared(below, stop, force=force):
            count -= 1
            await trio.lowlevel.checkpoint()
        return count

    async def _finish_sweep(self) -> int:
        if self._unfinished is None:
            return 0
        self.gauge.begin("Freeing space", "bytes", survey=self._survey)
        freed_bytes = await self._unfinished.run()
        self._unfinished = self._survey = None
        return freed_bytes

    async def _packs_to_empty(self, marked: set[Bguid], last: int) -> RemainingWork:
        catalog, live_bytes = self._store.catalog, Counter[int]()
        sizes = {number: offset_of(end) for number, end in catalog.pack_ends().items() if number <= last}
        for count, name in enumerate(marked):
            await yield_at_times(count, STEP_ITEMS)
            if (place := catalog.place(name)) is not None:
                live_bytes[pack_of(place.position)] += place.size_bytes
        doomed = {number: size for number, size in sizes.items() if live_bytes[number] < KEPT_IF_LIVE * size}
        return RemainingWork.of(doomed, lambda numbers: set(numbers) - catalog.pack_ends().keys())

    def _is_spared(self, below: int, number: int) -> bool:
        retained = self._ledger.retained
        is_kept = retained.is_kept_as_made(number)
        return is_kept or (number >= below and number in retained.possible_bases(number, number + 1))

    async def _mark(self, below: int, replaced: Collection[Bguid], *, force: bool) -> set[Bguid]:
        """Returns every block that is needed. The last step does not yield, so the result is true of this moment."""
        ledger, marking = self._ledger, MarkSet(self._store)
        self.gauge.begin("Finding what is needed", "blocks", count=lambda: len(marking.marked))
        later, rewinds, purges = ledger.tip.number + 1, ledger.rewinds, ledger.retained.local.purges
        newest = self._newest.root

        def but_newest(roots: Iterable[Bguid]) -> Iterable[Bguid]:
            return (each for each in roots if each != newest) if replaced else roots

        def is_own_state_spared(number: int) -> bool:
            return not (replaced and number == later - 1) and self._is_spared(below, number)

        with ExitStack() as stack:
            published = [] if self._workspace is None else stack.enter_context(self._workspace.timeline.recording())
            await marking.add(but_newest(ledger.retained.roots_of(self._spared(below, later, force=force))))
            if below < ledger.retained.purges.below:  # An absent writer built on a version as it was.
                await marking.add(
                    but_newest(ledger.chain.roots_of(n for n in self._spared(below, later) if n >= below))
                )
            if self._workspace is not None:
                await marking.add(but_newest(self._workspace.timeline.own_roots(is_own_state_spared)))
            await self.paused.until_free()
            roots = [*roots_in_progress(self._ledger, self._fetcher, self._elections, self._workspace), *published]
        if rewinds != ledger.rewinds:
            raise OceanError("The volume began a new generation meanwhile; run `oceanfs-ctl gc` again.")
        if purges != ledger.retained.local.purges:
            roots += ledger.retained.roots_of(ledger.retained.numbers(0, later))
        roots += ledger.chain.roots_of(range(later, ledger.tip.number + 1))
        marking.add_at_once(but_newest(roots))
        gives_way = bool(replaced) and newest == self._newest.root and self._newest.may_give_way
        incomplete = self._newest.mark_without(marking, replaced) if gives_way else set()
        marking.add_at_once([newest] if replaced else [])
        if marking.is_blind and not force:
            raise OceanError(
                "Damage hides which blocks are still needed; run `oceanfs-ctl fsck --repair`, or `gc --force` to give "
                "up what is below the damage."
            )
        if incomplete:
            self._newest.give_up(incomplete)
        return marking.marked
