"""`archive offload`: lets go of the local copies of blocks that have just been read back from the archive."""

import time
from collections import defaultdict

import trio

from oceanfs.api.archive import Offload, Offloaded
from oceanfs.api.wording import listed
from oceanfs.archive.bucket import BucketTarget
from oceanfs.archive.objects import ObjectId
from oceanfs.archive.site import PATIENCE_S, ArchiveSite
from oceanfs.archive.site_group import for_each
from oceanfs.archive.target import TargetError
from oceanfs.archiver.inventory import PackExtent
from oceanfs.archiver.writer import kept_versions
from oceanfs.blocks.names import Bguid, name_for
from oceanfs.blocks.reachability import MarkSet
from oceanfs.commands.archive.archiving import catch_up_with_parent, commit_own_work, require_plan
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.nested_places import running_below
from oceanfs.device import Device
from oceanfs.disks.identity import Medium
from oceanfs.errors import Invalid, OceanError
from oceanfs.runtime.remaining_work import yield_at_times
from oceanfs.safety.copies import Copies
from oceanfs.transfer.outline import OutlineFetcher


@handles(Offload)
async def offload(context: Context, request: Offload) -> Offloaded:
    if not 0 <= request.older_than_s < 1e12:
        raise Invalid("That is not an age; give --older-than as 12h or 30d.")
    done = [await _offload_one(each, request) for each in (context, *running_below(context))]
    return Offloaded(sum(each.blocks for each in done), sum(each.freed_bytes for each in done))


async def _offload_one(context: Context, request: Offload) -> Offloaded:
    await catch_up_with_parent(context)
    require_plan(device := context.device)
    await commit_own_work(device)
    archiver, store, count = device.archiver, device.store, 0
    async with archiver.up_to_date():
        repairer, by_pack = archiver.repairer, defaultdict[ObjectId, list[tuple[Bguid, PackExtent]]](list)
        _require_all(device)
        await for_each(repairer.group.sites, _require_lasting)
        _require_disks(await device.census.take(), {site.name for site in repairer.group.sites})
        repairer.gauge.begin("Choosing what to offload")
        for step, name in enumerate(await _old_leaves(device, request.older_than_s)):
            await yield_at_times(step)
            place, extent = store.catalog.place(name), archiver.inventory.extent_of(name)
            if place and extent and not place.has_children and not store.catalog.is_offloaded(name):
                by_pack[extent.pack].append((name, extent))
        sizes = {id: archiver.inventory.packs[id].pack.size_bytes for id in by_pack}
        reading = repairer.gauge.begin("Reading back", "bytes", sum(sizes.values()))
        for id, extents in by_pack.items():
            pack = archiver.inventory.packs[id].pack
            if (body := await repairer.group.verify(pack)) is not None and repairer.group.due(pack):
                await repairer.place(pack, body)
                body = await repairer.group.verify(pack)
            _require_all(device)
            if body is not None and len(repairer.group.placed(pack)) == len(repairer.group.sites):
                held = [name for name, extent in extents if name_for(body[extent.start : extent.stop]) == name]
                with store.space.collecting():
                    store.offload(held)
                count += len(held)
            reading.done += sizes[id]
    return Offloaded(count, await device.collector.collect(force=False))


def _require_all(device: Device) -> None:
    for site in device.archiver.repairer.group.sites:
        if not site.accepts or site.cold_count:
            raise _unfit(site, site.problem)


async def _require_lasting(site: ArchiveSite) -> None:
    """What a bucket later deletes or freezes by a rule could no longer be rebuilt from this disk."""
    cause: str | None = "does not answer in time"
    with trio.move_on_after(PATIENCE_S):
        try:
            cause = await site.target.harmful_rule(site.owner.folder) if isinstance(site.target, BucketTarget) else None
        except TargetError as failure:
            cause = str(failure)
    if cause is not None:
        raise _unfit(site, cause)


def _require_disks(copies: Copies, targets: set[str]) -> None:
    """Refuses to leave files in memory alone, as in a `/tmp` that is a tmpfs, unless that is where they are now."""
    if (archive := copies.archive) is None or copies.own.disk.medium is Medium.MEMORY:
        return
    volatile = [each.name for each in archive.targets if each.name in targets and each.disk.medium is Medium.MEMORY]
    if volatile and len(targets) - len(volatile) < archive.need:
        raise OceanError(
            f"Offloaded files would be lost at the next reboot, since the archive is in memory at {listed(volatile)}; "
            "move it to a disk with `oceanfs-ctl archive set`."
        )


def _unfit(site: ArchiveSite, cause: str | None) -> OceanError:
    return OceanError(
        f"Offloading takes every target, and {site.name} {cause}; put that right, or leave it out with "
        "`oceanfs-ctl archive set`."
    )


async def _old_leaves(device: Device, older_than_s: float) -> set[Bguid]:
    """Finds the leaves of kept versions that old. A device with the key leaves out names, symlinks and xattrs."""
    ledger, workspace, now_ns = device.ledger, device.workspace, time.time_ns()
    last = ledger.chain.last_at(now_ns - int(older_than_s * 1e9), now_ns) if older_than_s else ledger.tip.version
    stop = 0 if last is None else last.body.number + 1
    marking, outline = MarkSet(device.store), set[Bguid]()
    await marking.add(ledger.retained.roots_of(ledger.retained.numbers(0, stop)))
    if workspace is not None:
        secret = workspace.node_store.secret
        roots = (ledger.retained.root_of(each).open(secret) for each in kept_versions(ledger, 0, stop))
        for _ in OutlineFetcher(workspace.node_store, device.fetcher, deep=True).collect(roots, outline):
            await trio.lowlevel.checkpoint()
    return marking.marked - marking.parents - outline
