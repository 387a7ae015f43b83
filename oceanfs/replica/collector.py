"""Frees the blocks that no kept version, and no work in progress, needs."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack

import trio

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.reach import Marking
from oceanfs.blocks.sweep import Sweep
from oceanfs.blocks.table import Table
from oceanfs.errors import OceanError
from oceanfs.keys.identity import DeviceId
from oceanfs.replica.folder import Folder
from oceanfs.replica.parts import Replication
from oceanfs.replica.tasks import Hold

log = logging.getLogger(__name__)

TICK_S = 1.0
VIEW_WAIT_S = 5
MAX_RETRY_DELAY_S = 60


def roots_in_progress(parts: Replication, folder: Folder | None) -> list[Bguid]:
    """Of all work that has not committed, and all that is being fetched."""
    roots = [] if folder is None else folder.roots_in_use()
    roots += [*parts.fetcher.roots_being_filled(), *parts.ledger.pending.roots(), *parts.ledger.orphans.roots()]
    return roots + [root for candidate in parts.elections.candidates.values() for root in candidate.roots]


class Collector:
    """Dropped history goes only when every other writer is known to hold a later version.

    Until then one of them may have written on a version that it had not finished fetching.
    """

    def __init__(self, own_id: DeviceId, parts: Replication, folder: Folder | None) -> None:
        self._own_id, self._parts, self._folder = own_id, parts, folder
        self._store, self._ledger = parts.store, parts.ledger
        self._collected = Table(parts.store, "collected", int)
        self._collected_from = self._collected.get() or 0
        self._collecting = trio.Lock()
        self._unfinished: Sweep | None = None
        self.held_off = Hold(parts.signal)
        """For work that refers to blocks from where no root leads."""

    def holding_back(self) -> list[str]:
        kept_from = self._ledger.tip.version.body.kept_from
        if kept_from == self._collected_from:
            return []
        writers = (each for each in self._ledger.roster.members if each.role.may_write and each.id != self._own_id)
        return [writer.name for writer in writers if self._parts.whereabouts.passed(writer.id) < kept_from]

    async def run(self) -> None:
        delay_s = TICK_S
        while True:
            await self._parts.signal.until(lambda: self._ledger.tip.version.body.kept_from > self._collected_from)
            await trio.sleep(delay_s)
            try:
                with self._store.space.collecting():
                    if self._ledger.tip.version.body.kept_from > self._collected_from and not self.holding_back():
                        log.info("collected %d bytes", await self.collect(force=False))
                delay_s = TICK_S
            except OceanError as error:  # each attempt walks the whole volume
                log.info("could not collect: %s", error)
                delay_s = min(2 * delay_s, MAX_RETRY_DELAY_S)

    async def collect(self, *, force: bool) -> int:
        """Returns about how many bytes it freed."""
        async with self._collecting:
            with self._store.space.collecting():
                freed_bytes = await self._finish_sweep()
                if self._folder is not None:
                    with trio.move_on_after(VIEW_WAIT_S):  # what is still shown cannot go
                        await self._folder.view.catch_up()
                first = self._ledger.tip.version.body.kept_from
                if self.holding_back() and not force:
                    first = self._collected_from
                self._unfinished = Sweep(self._store, await self._mark(first, force=force))
                freed_bytes += await self._finish_sweep()
                self._store.write([self._collected.put(b"", first)])
                self._collected_from = first
            self._store.space.keep_ballast()
        return freed_bytes

    async def _finish_sweep(self) -> int:
        freed_bytes = 0 if self._unfinished is None else await self._unfinished.run()
        self._unfinished = None
        return freed_bytes

    async def _mark(self, first: int, *, force: bool) -> set[Bguid]:
        """The last step does not yield, so what it returns is true of this moment."""
        marking, later = Marking(self._store), self._ledger.tip.number + 1
        with ExitStack() as stack:
            published = [] if self._folder is None else stack.enter_context(self._folder.timeline.recording())
            await marking.add(self._version_roots(first, later))
            if self._folder is not None:
                await marking.add(self._folder.timeline.roots_kept_from(first))
            await self.held_off.until_free()
            roots = [*roots_in_progress(self._parts, self._folder), *published]
        roots += self._version_roots(later, self._ledger.tip.number + 1)
        marking.add_at_once(roots)
        if marking.is_blind and not force:
            raise OceanError(
                "Damage hides which blocks are still needed; run `oceanfs-ctl fsck --repair`, or `gc --force` to give "
                "up what is below the damage."
            )
        return marking.marked

    def _version_roots(self, start: int, stop: int) -> Iterator[Bguid]:
        return (each.body.root.name for each in map(self._ledger.chain.find, range(start, stop)) if each is not None)
