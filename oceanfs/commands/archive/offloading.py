"""`archive offload`: lets go of the local copies of blocks that have just been read back from the archive."""

import time
from collections import defaultdict

import trio

from oceanfs.archive.objects import ObjectId
from oceanfs.archiver.inventory import PlaceInPack
from oceanfs.archiver.patrol import pause
from oceanfs.archiver.rounds import kept_roots, kept_versions
from oceanfs.blocks.names import Bguid, name_for
from oceanfs.blocks.reach import Marking
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.transfer.outline import OutlineFetcher


async def offload(device: Device, older_than_s: float) -> tuple[int, int]:
    """Returns how many blocks went, and about how many bytes that freed."""
    archiver, store, count = device.archiver, device.store, 0
    async with archiver.up_to_date():
        patrol, by_pack = archiver.patrol, defaultdict[ObjectId, list[tuple[Bguid, PlaceInPack]]](list)
        _require_all(device)
        patrol.gauge.begin("Choosing what to offload")
        for step, name in enumerate(await _old_leaves(device, older_than_s)):
            await pause(step)
            place, spot = store.catalog.place(name), archiver.inventory.spot_of(name)
            if place and spot and not place.has_children and not store.catalog.is_offloaded(name):
                by_pack[spot.pack].append((name, spot))
        sizes = {id: archiver.inventory.stocks[id].pack.size_bytes for id in by_pack}
        reading = patrol.gauge.begin("Reading back", "bytes", sum(sizes.values()))
        for id, spots in by_pack.items():
            pack = archiver.inventory.stocks[id].pack
            if (body := await patrol.spread.verify(pack)) is not None and patrol.spread.due(pack):
                await patrol.place(pack, body)
                body = await patrol.spread.verify(pack)
            _require_all(device)
            if body is not None and len(patrol.spread.placed(pack)) == len(patrol.spread.sites):
                held = [name for name, spot in spots if name_for(body[spot.start : spot.stop]) == name]
                with store.space.collecting():
                    store.offload(held)
                count += len(held)
            reading.done += sizes[id]
    return count, await device.collector.collect(force=False)


def _require_all(device: Device) -> None:
    for site in device.archiver.patrol.spread.sites:
        if not site.accepts:
            raise OceanError(
                f"Offloading takes every target, and {site.name} {site.failure or site.refusal}; put that right, or "
                "leave it out with `oceanfs-ctl archive set`."
            )


async def _old_leaves(device: Device, older_than_s: float) -> set[Bguid]:
    """Those that some kept version had by then. A device with the key leaves out names, symlinks and xattrs."""
    ledger, workspace, now_ns = device.ledger, device.workspace, time.time_ns()
    last = ledger.chain.last_at(now_ns - int(older_than_s * 1e9), now_ns) if older_than_s else ledger.tip.version
    stop = 0 if last is None else last.body.number + 1
    marking, outline = Marking(device.store), set[Bguid]()
    await marking.add(kept_roots(ledger, 0, stop))
    if workspace is not None:
        secret = workspace.forest.vault.secret
        roots = (each.body.root.open(secret) for each in kept_versions(ledger, 0, stop))
        for _ in OutlineFetcher(workspace.forest, device.fetcher, deep=True).collect(roots, outline):
            await trio.lowlevel.checkpoint()
    return marking.marked - marking.parents - outline
