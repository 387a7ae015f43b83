"""Rewrites the packs that are small, or partly dead."""

from collections.abc import Iterable

from oceanfs.archive.objects import ObjectId, PackContents
from oceanfs.archive.site_group import SiteGroup
from oceanfs.archiver.inventory import ArchivedPack, Inventory
from oceanfs.archiver.packer import PACK_BLOCKS, PACK_BYTES, Packer
from oceanfs.blocks.sweep import KEPT_IF_LIVE
from oceanfs.history.pruned import PrunedStretches

MAX_SMALL_PACKS = 8


def worth_rewriting(
    packs: Iterable[ArchivedPack], unreadable: set[ObjectId], pruned: PrunedStretches, *, erases: bool
) -> list[ArchivedPack]:
    """Chooses packs. If it `erases`, one dead block, which may be a secret, is enough."""
    sparse, small = list[ArchivedPack](), list[ArchivedPack]()
    for entry in sorted(packs, key=lambda entry: -entry.checked_s):
        dead_bytes = entry.block_bytes - entry.live_bytes
        is_sparse = dead_bytes + _pruned_bytes(entry, pruned) > (1 - KEPT_IF_LIVE) * entry.pack.size_bytes
        if entry.pack.id in unreadable:
            sparse += [] if entry.live_bytes else [entry]
        elif is_sparse or (erases and dead_bytes):
            sparse.append(entry)
        elif entry.pack.size_bytes < PACK_BYTES // 4 and entry.block_count < PACK_BLOCKS // 4:
            small.append(entry)
    if sparse or len(small) < MAX_SMALL_PACKS:
        return sparse and sparse + small
    # One that outweighs all the others is left, so a byte is rewritten only when its pack at least doubles.
    small.sort(key=lambda entry: entry.pack.size_bytes)
    while small and 2 * small[-1].pack.size_bytes > sum(entry.pack.size_bytes for entry in small):
        small.pop()
    return small


def _pruned_bytes(entry: ArchivedPack, pruned: PrunedStretches) -> float:
    """Estimates how much of a pack is the records of versions that have been pruned since."""
    left = 0
    for span in entry.spans:
        gone = (
            min(each.high, span.last) - max(each.low, span.first - 1) for each in pruned.within(span.first, span.last)
        )
        left += span.last + 1 - span.first - sum(gone)
    return (entry.pack.size_bytes - entry.block_bytes) * max(entry.record_count - left, 0) / max(entry.record_count, 1)


async def carry(entry: ArchivedPack, inventory: Inventory, group: SiteGroup, packer: Packer) -> None:
    """Copies a pack's live blocks to new packs. It reads the archive itself, since the blocks may be offloaded."""
    if entry.live_bytes:
        body = await group.read(entry.pack)
        for name, stored in PackContents.of(body).blocks_in(body):
            if (extent := inventory.extent_of(name)) is not None and extent.pack == entry.pack.id:
                await packer.add_block(name, stored)
