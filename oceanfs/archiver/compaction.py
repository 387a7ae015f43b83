"""Rewrites the packs that are small, or partly dead."""

from collections.abc import Iterable

from oceanfs.archive.objects import ObjectId, PackContents
from oceanfs.archive.spread import Spread
from oceanfs.archiver.inventory import ArchivedPack, Inventory
from oceanfs.archiver.packing import PACK_BLOCKS, PACK_BYTES, Packer
from oceanfs.blocks.scouring import MAX_SCOURED_BYTES
from oceanfs.blocks.sweep import KEPT_IF_LIVE

MAX_SMALL_PACKS = 8


def worth_rewriting(stocks: Iterable[ArchivedPack], unreadable: set[ObjectId], *, scours: bool) -> list[ArchivedPack]:
    """If it `scours`, the latest packs go for a single dead block, which may be a secret that was just saved."""
    sparse, small, left_bytes = list[ArchivedPack](), list[ArchivedPack](), MAX_SCOURED_BYTES * scours
    for stock in sorted(stocks, key=lambda stock: -stock.checked_s):
        if stock.pack.id in unreadable:
            sparse += [] if stock.live_bytes else [stock]
        elif stock.block_bytes - stock.live_bytes > (1 - KEPT_IF_LIVE) * stock.pack.size_bytes:
            sparse.append(stock)
        elif stock.live_bytes < stock.block_bytes and stock.pack.size_bytes <= left_bytes:
            sparse.append(stock)
            left_bytes -= stock.pack.size_bytes
        elif stock.pack.size_bytes < PACK_BYTES // 4 and stock.block_count < PACK_BLOCKS // 4:
            small.append(stock)
    if sparse or len(small) < MAX_SMALL_PACKS:
        return sparse and sparse + small
    # One that outweighs all the others is left, so a byte is rewritten only when its pack at least doubles.
    small.sort(key=lambda stock: stock.pack.size_bytes)
    while small and 2 * small[-1].pack.size_bytes > sum(stock.pack.size_bytes for stock in small):
        small.pop()
    return small


async def carry(stock: ArchivedPack, inventory: Inventory, spread: Spread, packer: Packer) -> None:
    """From the archive itself, since the blocks may be offloaded."""
    if stock.live_bytes:
        body = await spread.read(stock.pack)
        for name, stored in PackContents.of(body).blocks_in(body):
            if (spot := inventory.spot_of(name)) is not None and spot.pack == stock.pack.id:
                await packer.add_block(name, stored)
