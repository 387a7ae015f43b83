"""Reads single blocks back from the archive, by byte range."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import trio

from oceanfs.archive.site_group import UnreadablePack, for_each
from oceanfs.archiver.inventory import Inventory, PackExtent
from oceanfs.archiver.repairer import Repairer
from oceanfs.blocks.names import Bguid, MissingBlock, name_for
from oceanfs.blocks.store import Store

AHEAD_BYTES = 4 << 20
"""The limit on reading ahead is well under what the store can borrow."""
MAX_ARRIVING_BLOCKS = 128
MAX_RANGE_BYTES, MAX_SKIPPED_BYTES = 1 << 20, 32 << 10
KEPT_AFTER_READS, REMEMBERED_READS = 3, 8192
"""A block read this often is stored. An operation restarts at each absent block, so it must not outgrow memory."""
MENDED_BLOCKS = 64

_Extents = list[tuple[Bguid, PackExtent]]


class ArchiveReader:
    """Supplies blocks that are offloaded or damaged, and reads ahead of programs."""

    def __init__(self, store: Store, inventory: Inventory, repairer: Repairer) -> None:
        self._store, self._inventory, self._repairer = store, inventory, repairer
        self._arriving: dict[Bguid, trio.Event] = {}
        self._ask, self._asked = trio.open_memory_channel[list[Bguid]](MAX_ARRIVING_BLOCKS)
        self._reads = Counter[Bguid]()
        self._ranges, self._packs = trio.CapacityLimiter(16), trio.CapacityLimiter(1)

    @property
    def is_open(self) -> bool:
        """Whether this device has an archive, and the credentials for it have been read."""
        return bool(self._repairer.group.sites)

    @property
    def max_read_ahead_bytes(self) -> int:
        return AHEAD_BYTES if self.is_open and self._store.catalog.has_offloaded else 1 << 62

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            async for names in self._asked:
                nursery.start_soon(self._borrow, names)

    async def read(self, names: Iterable[Bguid]) -> dict[Bguid, bytes]:
        """Returns those of the blocks that the archive can supply, verified."""
        found: dict[Bguid, bytes] = {}
        extents = [(name, extent) for name in set(names) if (extent := self._inventory.extent_of(name)) is not None]
        await for_each(_runs(extents), lambda run: self._read_run(run, found))
        failed = ((name, extent) for name, extent in extents if name not in found)
        if moved := [name for name, extent in failed if self._inventory.extent_of(name) != extent]:
            found |= await self.read(moved)
        return found

    def ask_ahead(self, names: Sequence[Bguid]) -> list[Bguid]:
        """Begins to fetch those of the blocks that are offloaded, and returns the others."""
        store = self._store
        offloaded = dict.fromkeys(filter(store.catalog.is_offloaded, names))
        unasked = (name for name in offloaded if name not in self._arriving)
        new = [name for name in unasked if not (store.borrowed.get(name) or store.is_here(name))]
        if new := new[: MAX_ARRIVING_BLOCKS - len(self._arriving)]:
            self._arriving |= dict.fromkeys(new, trio.Event())
            self._ask.send_nowait(new)
        return [name for name in names if name not in offloaded]

    async def supply(self, missing: MissingBlock) -> bool:
        store, name = self._store, missing.name
        self.ask_ahead(missing.soon)
        if name in self._arriving:
            await self._arriving[name].wait()
        if (stored := store.borrowed.get(name) or (await self.read([name])).get(name)) is None:
            return False
        store.borrowed.put(name, stored, len(stored))
        if len(self._reads) >= REMEMBERED_READS:
            self._reads.clear()
        self._reads[name] += 1
        if store.space.has_room_for_others and not store.is_here(name):
            if not store.catalog.is_offloaded(name):
                store.add_block(name, stored)
            elif self._reads[name] >= KEPT_AFTER_READS:
                store.copy_block(name, stored)  # still offloaded, so the next sweep drops it again
        return True

    async def mend(self, names: list[Bguid]) -> None:
        for start in range(0, len(names), MENDED_BLOCKS):
            for name, stored in (await self.read(names[start : start + MENDED_BLOCKS])).items():
                if self._store.space.has_room_for_others:
                    self._store.add_block(name, stored)

    async def _borrow(self, names: list[Bguid]) -> None:
        try:
            for name, stored in (await self.read(names)).items():
                self._store.borrowed.put(name, stored, len(stored))
        finally:
            for name in names:
                self._arriving.pop(name).set()

    async def _read_run(self, run: _Extents, found: dict[Bguid, bytes]) -> None:
        def take(data: bytes, offset: int) -> bool:
            pieces = ((name, data[extent.start - offset : extent.stop - offset]) for name, extent in run)
            found.update((name, stored) for name, stored in pieces if name_for(stored) == name)
            return all(name in found for name, _ in run)

        group, first, last = self._repairer.group, run[0][1], run[-1][1]
        if (entry := self._inventory.packs.get(first.pack)) is None:
            return
        await group.look_for(entry.pack)
        with suppress(UnreadablePack):
            async with self._ranges:
                if take(await group.read_range(entry.pack, first.start, last.stop), first.start):
                    return
            async with self._packs:  # reading it whole shows whose fragment is damaged
                take(await group.read(entry.pack), 0)


def _runs(extents: _Extents) -> Iterator[_Extents]:
    """Groups the blocks that lie near each other in one pack, so that one request reads each group."""
    run: _Extents = []
    for name, extent in sorted(extents, key=lambda each: (each[1].pack, each[1].start)):
        is_near = run and extent.pack == run[0][1].pack and extent.start - run[-1][1].stop <= MAX_SKIPPED_BYTES
        if run and not (is_near and extent.stop - run[0][1].start <= MAX_RANGE_BYTES):
            yield run
            run = []
        run.append((name, extent))
    if run:
        yield run
