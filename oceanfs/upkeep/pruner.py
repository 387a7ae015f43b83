"""Deletes the records and certificates of dropped versions, so that the history's size follows what is kept."""

import heapq
from collections.abc import Iterator
from itertools import islice, pairwise

import trio

from oceanfs.blocks.store import Store
from oceanfs.history.pruned import is_plain_between
from oceanfs.history.spans import VersionSpan, VersionSpans
from oceanfs.history.thinned import ThinnedVersions
from oceanfs.ledger.ledger import Ledger
from oceanfs.peers.peers import Peers
from oceanfs.runtime.remaining_work import yield_at_times
from oceanfs.upkeep.reclaimer import Reclaimer
from oceanfs.workspace.timeline import Timeline

STEP_COMMITS = 64
BUSY_SHARE = 0.05
"""Pruning that nobody asked for takes at most this share of the time."""


class Pruner:
    """Turns the commits between those that are needed into pruned stretches."""

    def __init__(
        self, store: Store, ledger: Ledger, peers: Peers, reclaimer: Reclaimer, timeline: Timeline | None
    ) -> None:
        self._store, self._ledger, self._chain, self._peers = store, ledger, ledger.chain, peers
        self._reclaimer, self._timeline, self._pruning = reclaimer, timeline, trio.Lock()
        self._lasting = VersionSpans()
        """The commits that were found not to be plain, so that they need not be read again."""
        ledger.rewind_listeners.append(self._note_rewind)

    def _note_rewind(self) -> None:
        self._lasting = VersionSpans()

    async def run(self) -> None:
        ledger, thinnings = self._ledger, object()
        while True:
            await ledger.changed.until_changed(lambda: ledger.retained.thinnings, thinnings)
            await self._reclaimer.paused.until_free()
            thinnings, began_s = ledger.retained.thinnings, trio.current_time()
            await self.prune()
            await trio.sleep((trio.current_time() - began_s) / BUSY_SHARE)

    async def prune(self) -> None:
        """Prunes what it can now. It stops early if what is kept changes, and the next call goes on."""
        async with self._pruning:
            situation, needed = self._situation(), await self._needed()
            if self._timeline is not None and needed:  # first, since only its record ties a state to its version
                kept = set(needed)
                await self._timeline.forget_states(lambda number: number < needed[-1] and number not in kept)
            for after, before in pairwise(needed):
                low = next(self._ledger.commits.ends_from(after), before) if before > after + 1 else before
                while low < before and situation == self._situation() and self._may_go_on():
                    low = self._step(low, before)
                    await trio.lowlevel.checkpoint()

    def _situation(self) -> object:
        return self._ledger.rewinds, self._ledger.retained.local

    def _may_go_on(self) -> bool:
        return self._reclaimer.paused.is_free and not self._ledger.is_halted

    async def _needed(self) -> list[int]:
        """Returns the versions whose commits stay, in order. So do all after the last.

        A version that only this device has dropped is among them, since another may ask for its record.
        """
        ledger, needed = self._ledger, {0, *self._ledger.held}
        thinned, stop = ThinnedVersions(self._chain, ledger.retained.thinnings), ledger.tip.number
        numbers = thinned.numbers(0, stop + 1), ledger.retained.numbers(0, stop), self._reclaimer.spared_versions()
        for count, number in enumerate(heapq.merge(*numbers) if ledger.retained.thinnings else ()):
            needed.update(thinned.records_for(number))
            await yield_at_times(count, STEP_COMMITS)
        return sorted(needed)

    def _step(self, low: int, before: int) -> int:
        """Prunes, or extends, a stretch that begins at the end of a commit. Returns where to try next."""
        ledger, stretch = self._ledger, self._chain.pruned.holding(low + 1)
        reached, now_ns = low if stretch is None else stretch.high, self._peers.time_ns(ledger.tip)
        for high in reversed(list(islice(self._ends_after(reached, before), STEP_COMMITS))):
            if ledger.may_prune(low, high, now_ns):
                with self._store.space.collecting():
                    ledger.prune(low, high)
                return low
        lasting = self._lasting.holding(reached + 1)
        return next(ledger.commits.ends_from(reached + 1 if lasting is None else lasting.stop - 1), before)

    def _ends_after(self, number: int, before: int) -> Iterator[int]:
        """Yields the versions at which a stretch that has reached `number` could end instead."""
        for end in self._ledger.commits.ends_from(number + 1):
            if end >= before or not self._may_go(number, end):
                return
            stretch = self._chain.pruned.holding(end + 1)
            if (number := end if stretch is None else stretch.high) < before:
                yield number

    def _may_go(self, base: int, end: int) -> bool:
        """A writer's last update stays, since `sync` and `update` ask what became of it."""
        chain = self._chain
        if base + 1 in self._lasting or not chain.has_commit(base + 1):
            return False
        records = [chain.version(number).body for number in range(base, end + 1)]
        stamps = [stamp for record in records[1:] for stamp in record.applied]
        has_news = any(record.change for record in records) or any(stamp.repeats for stamp in stamps)
        if has_news or not all(is_plain_between(*pair) for pair in pairwise(records)):
            self._lasting = self._lasting.joined([VersionSpan(base + 1, end + 1)])
            return False
        return all(stamp.counter < chain.tip.version.body.vector[stamp.writer] for stamp in stamps)
