"""Finds what the archive lacks of the kept versions, and what it has that none of them needs."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import trio

from oceanfs.archive.objects import ObjectId
from oceanfs.archive.site_group import UnreadablePack
from oceanfs.archiver.inventory import Inventory
from oceanfs.archiver.packer import HistoryChanged, Packer
from oceanfs.archiver.reader import ArchiveReader
from oceanfs.blocks.index import PAGE_ROWS
from oceanfs.blocks.names import Bguid, MissingBlock
from oceanfs.blocks.sealing import children_of
from oceanfs.blocks.store import Store
from oceanfs.runtime.remaining_work import yield_at_times

STEP_BLOCKS = 32


class ArchiveWalk:
    """One walk over versions' blocks. Unless it `is_thorough`, it skips all below an archived block."""

    def __init__(
        self, store: Store, inventory: Inventory, reader: ArchiveReader, unreadable: set[ObjectId], *, is_thorough: bool
    ) -> None:
        self._store, self._inventory, self._reader, self._unreadable = store, inventory, reader, unreadable
        self._is_thorough, self._sweeps = is_thorough, store.sweeps
        self._seen: set[Bguid] = set()
        self.lacking_blocks = 0

    async def visit(self, roots: Iterable[Bguid], packer: Packer | None) -> None:
        """Packs the blocks that the archive lacks, children first. With no `packer` it only finds what is needed."""
        steps = 0
        for root in roots:
            stack: list[tuple[Bguid, bytes | None]] = [(root, None)]
            while stack:
                name, stored = stack.pop()
                if stored is not None and packer is not None:
                    await packer.add_block(name, stored)
                elif name not in self._seen:
                    self._seen.add(name)
                    stack += await self._open(name)
                if (steps := steps + 1) % STEP_BLOCKS == 0:
                    await trio.lowlevel.checkpoint()

    async def forget_the_rest(self) -> None:
        """Forgets the blocks that a thorough walk did not meet, except offloaded ones, which the store counts on."""
        inventory, live = self._inventory, Counter[ObjectId]()
        for count, name in enumerate(self._store.catalog.offloaded(), 1):
            self._seen.add(name)
            await yield_at_times(count)
        names = inventory.names()
        while page := list(islice(names, PAGE_ROWS)):
            inventory.forget_blocks([name for name in page if name not in self._seen])
            for extent in filter(None, map(inventory.extent_of, page)):
                live[extent.pack] += extent.stop - extent.start
            await trio.lowlevel.checkpoint()
        for id, entry in inventory.packs.items():
            if entry.live_bytes != live[id]:
                inventory.add(replace(entry, live_bytes=live[id]))

    async def _open(self, name: Bguid) -> list[tuple[Bguid, bytes | None]]:
        catalog, extent = self._store.catalog, self._inventory.extent_of(name)
        is_archived = extent is not None and extent.pack not in self._unreadable
        if extent is not None and not self._is_thorough:
            return []
        if is_archived and (not place.has_children if (place := catalog.place(name)) else catalog.is_offloaded(name)):
            return []
        try:
            stored = self._store.read_block(name)
        except MissingBlock:
            if self._store.sweeps != self._sweeps:
                raise HistoryChanged from None
            if extent is None:
                self._inventory.note_stale()
                self.lacking_blocks += 1
            if not is_archived:
                return []
            if (from_archive := (await self._reader.read([name])).get(name)) is None:
                raise UnreadablePack from None
            stored = from_archive
        below: list[tuple[Bguid, bytes | None]] = [(child, None) for child in reversed(children_of(stored))]
        return below if is_archived else [(name, stored), *below]
