"""Gives back the space of unmarked blocks, while the store stays in use."""

from collections import Counter
from contextlib import suppress
from itertools import islice

import trio

from oceanfs.blocks.catalog import OFFLOADED, Batch, RowChange, Survivors
from oceanfs.blocks.index import PAGE_ROWS
from oceanfs.blocks.names import Bguid
from oceanfs.blocks.packs import Position, Record, RecordKind, offset_of, pack_of
from oceanfs.blocks.rows import IndexDamaged
from oceanfs.blocks.scrub import mend
from oceanfs.blocks.store import Store
from oceanfs.encoding.records import decode

KEPT_IF_LIVE = 0.9
"""A pack that is fuller than this with live blocks is not worth copying."""
MAX_ERASED_BYTES = 256 << 20
"""Nearly every pack has some garbage, and a full disk cannot wait for a large volume to be copied whole."""


class Sweep:
    """One pass that frees the unmarked blocks. It hides them as it is made, so nothing new can depend on them."""

    def __init__(self, store: Store, marked: set[Bguid]) -> None:
        self._store, self._catalog, self._marked = store, store.catalog, marked
        self._ends = self._catalog.pack_ends()
        self._catalog.survivors = Survivors(marked, store.packs.end)
        self._carried: set[bytes] = set()
        """The keys of the rows already copied. A row is in the log more than once, and one copy is enough."""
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
                await store.checkpoint()
                await store.checkpoint()  # LMDB falls back on its last commit but one if the last is damaged
        self._catalog.survivors = None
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
        """Copies what counts to the end of the log, and deletes the pack. A damaged pack is mended first."""
        store = self._store
        records = await trio.to_thread.run_sync(store.packs.records_in, end)
        if gaps := store.packs.gaps_between(records, end):
            await mend(store, {pack_of(end): gaps})  # these very gaps: a second read of a failing disk may find others
            places = map(self._catalog.place, self._catalog.damaged)
            if any(place is not None and pack_of(place.position) == pack_of(end) for place in places):
                return False  # what is left of a block's only copy is not ours to destroy
        for count, record in enumerate(records, 1):
            await self._carry(record)
            if count % 16 == 0:
                await trio.lowlevel.checkpoint()
        await store.vouch()
        self._catalog.forget_pack(pack_of(end))  # first, or a scrub could find the pack missing
        store.watermark.expect_deletion(offset_of(end))
        await store.packs.delete(pack_of(end))
        return True

    async def _carry(self, record: Record) -> None:
        store = self._store
        if record.kind == RecordKind.BLOCK:
            place = self._catalog.place(record.name)
            if place is not None and place.position == record.position:
                store.copy_block(record.name, record.payload)
        elif record.kind == RecordKind.STATE:
            batch = decode(Batch, record.payload)
            if batch.replaces and self._has_older_pack(record):
                await store.log_again(*batch.replaces)
            elif current := [change for change in batch.changes if self._still_counts(change, record)]:
                store.write(current)
                self._carried.update(change.key for change in current)

    def _still_counts(self, change: RowChange, record: Record) -> bool:
        """Whether a change must be copied. A deletion must while an older pack, which may hold the row, remains."""
        if change.key in self._carried or (change.value is None and not self._has_older_pack(record)):
            return False
        return self._store.get(change.key) == change.value

    def _has_older_pack(self, record: Record) -> bool:
        return self._store.packs.oldest < pack_of(record.position)


class ErasingSweep(Sweep):
    """A sweep that also rewrites packs that are not worth it, so that what was dropped leaves no trace."""

    async def run(self) -> int:
        """Rewrites the newest packs first, since that is where a secret that was just saved is."""
        store, freed_bytes, left_bytes = self._store, await super().run(), MAX_ERASED_BYTES
        if self._ends:
            with store.index_at_risk(self):
                for number in sorted(self._ends, reverse=True):
                    left_bytes -= offset_of(self._ends[number])
                    if left_bytes >= 0 and store.space.spare_bytes > 0 and await self._evacuate(self._ends[number]):
                        del self._ends[number]
                await store.checkpoint()
                await store.checkpoint()
        with suppress(OSError, IndexDamaged):  # the index is as good as it was
            store.index.compact()
        return freed_bytes
