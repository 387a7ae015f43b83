"""Rewrites a pack for the least garbage in it, where a sweep would find that not worth the copying."""

import enum

import trio

from oceanfs.blocks.evacuation import Evacuation
from oceanfs.blocks.packs import Position, offset_of, start_of
from oceanfs.blocks.store import Store


class ErasureOutcome(enum.Enum):
    """What came of erasing the remains in one pack."""

    CLEAN = enum.auto()
    """The pack had no remains, or is gone now."""
    DAMAGED = enum.auto()
    """It stays, since it holds what is left of a block that is needed."""
    UNSWEPT = enum.auto()
    """The index does not tell garbage from the rest, until there has been a sweep."""


async def erase_remains(store: Store, number: int) -> ErasureOutcome:
    """Erases the remains in one pack before the last. It takes the room of one pack, and gives back at least that.

    Unlike a sweep it never puts the index at risk, so a stop in the midst of hours of this costs no rebuild. The file
    goes only once the index has forgotten it, and a crash in between leaves one that the next call deletes.
    """
    end = store.catalog.pack_end(number) or Position(start_of(number) + store.packs.size_of(number))
    records, evacuation = await trio.to_thread.run_sync(store.packs.records_in, end), Evacuation(store)
    has_remains = store.catalog.pack_end(number) is None or await evacuation.has_remains(records, end)
    if has_remains and store.is_swept:
        if not await evacuation.empty(records, end):
            return ErasureOutcome.DAMAGED
        await store.checkpoint_for_good()
        if store.is_swept:
            await store.delete_pack(number, offset_of(end))
    return ErasureOutcome.CLEAN if store.is_swept else ErasureOutcome.UNSWEPT
