"""Empties a pack, by copying what still counts in it to the end of the log."""

import trio

from oceanfs.blocks.catalog import Batch, RowChange
from oceanfs.blocks.packs import Position, Record, RecordKind, pack_of
from oceanfs.blocks.scrub import mend
from oceanfs.blocks.store import Store
from oceanfs.encoding.records import decode

STEP_RECORDS = 16


class Evacuation:
    """Empties packs that were complete when it was made. Only one may be at work on a store."""

    def __init__(self, store: Store) -> None:
        self._store, self._catalog = store, store.catalog
        self._carried: set[bytes] = set()
        """The keys of the rows already copied. A row is in the log more than once, and one copy is enough."""

    async def has_remains(self, records: list[Record], end: Position) -> bool:
        """Whether a pack holds a dead block, an earlier value of a row, or damage, which may hide either."""
        for count, record in enumerate(records, 1):
            if record.kind == RecordKind.BLOCK and not self._is_live(record):
                return True
            changes = decode(Batch, record.payload).changes if record.kind == RecordKind.STATE else ()
            if any(each.value is not None and each.value != self._store.get(each.key) for each in changes):
                return True
            if count % STEP_RECORDS == 0:
                await trio.lowlevel.checkpoint()
        return bool(self._store.packs.gaps_between(records, end))

    async def empty(self, records: list[Record], end: Position) -> bool:
        """Durably copies what counts of a pack's records, and returns whether it could. Damage is mended first."""
        store = self._store
        if gaps := store.packs.gaps_between(records, end):
            await mend(store, {pack_of(end): gaps})  # these very gaps: a second read of a failing disk may find others
            places = map(self._catalog.place, self._catalog.damaged)
            if any(place is not None and pack_of(place.position) == pack_of(end) for place in places):
                return False  # what is left of a block's only copy is not ours to destroy
        for count, record in enumerate(records, 1):
            await self._carry(record)
            if count % STEP_RECORDS == 0:
                await trio.lowlevel.checkpoint()
        await store.vouch()
        self._catalog.forget_pack(pack_of(end))  # before the file goes, or a scrub could find it missing
        return True

    def _is_live(self, block: Record) -> bool:
        place = self._catalog.place(block.name)
        return place is not None and place.position == block.position

    async def _carry(self, record: Record) -> None:
        store = self._store
        if record.kind == RecordKind.BLOCK:
            if self._is_live(record):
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
