"""Reads back everything that a store has written, and marks what has rotted."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from oceanfs.blocks.catalog import FIRST_STATE_KEY, RowChange
from oceanfs.blocks.index import END, PAGE_ROWS
from oceanfs.blocks.losses import MENDED
from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.packs import Position, offset_of, pack_of
from oceanfs.blocks.store import Store

log = logging.getLogger(__name__)

OnRead = Callable[[int], Awaitable[None]]
"""This is called with the number of bytes just read, and may sleep to slow the scrub."""

_ROW_BYTES = 1024
"""Checking one row of the index counts as reading this much."""


async def _at_full_speed(size_bytes: int) -> None:
    await trio.lowlevel.checkpoint()


async def check_index(store: Store, on_read: OnRead = _at_full_speed) -> None:
    """Reads every row. If they are not as saved, the store rebuilds the index."""
    with store.index.auditing() as audit:
        while not await store.advance_audit(audit):
            await on_read(PAGE_ROWS * _ROW_BYTES)


async def check_packs(store: Store, ends: dict[int, Position], on_read: OnRead = _at_full_speed) -> None:
    gaps = {}
    for number, end in ends.items():
        if found := await trio.to_thread.run_sync(store.packs.gaps_in, end):
            gaps[number] = found
        await on_read(offset_of(end))
    await mend(store, gaps)


async def mend(store: Store, gaps: dict[int, list[tuple[int, int]]]) -> None:
    """Marks the damaged blocks in these ranges of packs, and logs again whatever else the damage touched."""
    uncollected = store.catalog.pack_ends() if gaps else {}
    gaps = {pack: found for pack, found in gaps.items() if pack in uncollected and not _was_mended(store, pack, found)}
    if not gaps:
        return
    log.warning("packs %s are damaged", ", ".join(map(str, sorted(gaps))))
    for count, name in enumerate(store.catalog.names(), 1):
        place = store.catalog.place(name)
        if place and any(start <= place.position < stop for start, stop in gaps.get(pack_of(place.position), ())):
            with suppress(MissingBlock):
                store.copy_block(name, store.read_block(name))  # only its header had rotted
        if count % PAGE_ROWS == 0:
            await trio.lowlevel.checkpoint()
    await store.log_again(FIRST_STATE_KEY, END)
    await store.checkpoint()  # the marks of damage are only in the index
    store.write(RowChange(MENDED + number.to_bytes(4), _summary(found)) for number, found in gaps.items())
    await store.vouch()
    store.watermark.accept_sizes()


def _was_mended(store: Store, pack: int, gaps: list[tuple[int, int]]) -> bool:
    return store.get(MENDED + pack.to_bytes(4)) == _summary(gaps)


def _summary(gaps: list[tuple[int, int]]) -> bytes:
    return sum(stop - start for start, stop in gaps).to_bytes(8)
