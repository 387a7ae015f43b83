"""Gives back the space of unmarked blocks, while the store stays in use."""

from collections import Counter
from itertools import islice

import trio

from oceanfs.blocks.catalog import OFFLOADED, RowChange, Survivors
from oceanfs.blocks.evacuation import Evacuation
from oceanfs.blocks.index import PAGE_ROWS
from oceanfs.blocks.names import Bguid
from oceanfs.blocks.packs import Position, offset_of, pack_of
from oceanfs.blocks.store import Store

KEPT_IF_LIVE = 0.9
"""A pack that is fuller than this with live blocks is not worth copying."""


class Sweep:
    """One pass that frees the unmarked blocks. It hides them as it is made, so nothing new can depend on them."""

    def __init__(self, store: Store, marked: set[Bguid]) -> None:
        self._store, self._catalog, self._marked = store, store.catalog, marked
        self._ends = self._catalog.pack_ends()
        self._catalog.survivors = Survivors(marked, store.packs.end)
        self._evacuation = Evacuation(store)
        store.packs.end_pack()
        store.sweeps += 1

    async def run(self) -> int:
        """Returns the bytes freed. If it fails, the garbage stays condemned and it can be run again."""
        store, freed_bytes = self._store, 0
        with store.index_at_risk(self):  # a parent may outlive its children in the index, and must not count as whole
            for name in (self._catalog.incomplete | self._catalog.damaged) - self._marked:
                if self._catalog.place(name) is None:
                    self._catalog.forget_block(name)
            await self._forget_offloaded_garbage()
            live_bytes = await self._live_bytes()
            for number in sorted(self._ends, key=lambda number: live_bytes[number]):
                size_bytes = offset_of(self._ends[number])
                if live_bytes[number] < KEPT_IF_LIVE * size_bytes and await self._evacuate(self._ends[number]):
                    freed_bytes += size_bytes - live_bytes[number]
                    del self._ends[number]
            rebuilds = None
            while rebuilds != (rebuilds := store.rebuilds):  # a rebuild brings back the remaining packs' garbage
                await self._forget_garbage()
                await store.checkpoint_for_good()
        self._catalog.survivors, store.swept_at_rebuilds = None, store.rebuilds
        return freed_bytes

    async def _forget_offloaded_garbage(self) -> None:
        names = self._catalog.offloaded()
        while page := list(islice(names, PAGE_ROWS)):
            if garbage := [RowChange(OFFLOADED + name, None) for name in page if name not in self._marked]:
                self._store.write(garbage)
            await trio.lowlevel.checkpoint()

    async def _forget_garbage(self) -> None:
        for count, name in enumerate(self._catalog.names(), 1):
            if self._catalog.place(name) is None:
                self._catalog.forget_block(name)
            if count % PAGE_ROWS == 0:
                await trio.lowlevel.checkpoint()
            if self._store.checkpoint_is_due:
                await self._store.checkpoint()

    async def _live_bytes(self) -> Counter[int]:
        live: Counter[int] = Counter()
        for count, name in enumerate(self._marked, 1):
            if (place := self._catalog.place(name)) is not None:
                live[pack_of(place.position)] += place.size_bytes
            if count % PAGE_ROWS == 0:
                await trio.lowlevel.checkpoint()
        return live

    async def _evacuate(self, end: Position) -> bool:
        records = await trio.to_thread.run_sync(self._store.packs.records_in, end)
        if is_empty := await self._evacuation.empty(records, end):
            await self._store.delete_pack(pack_of(end), offset_of(end))
        return is_empty
