"""The calls about what a lazy device keeps."""

import os

from oceanfs.api.results import Evicted
from oceanfs.errors import OceanError
from oceanfs.replica.device import Device
from oceanfs.replica.fetcher import Unavailable
from oceanfs.replica.lazy.eviction import Evictor
from oceanfs.replica.subtree import fetch_path, shown
from oceanfsd.control import call
from oceanfsd.tree_calls import path_bytes


class LazyCalls:
    def __init__(self, device: Device) -> None:
        self._device = device

    @call
    async def pin(self, path: str) -> None:
        """A device that is not lazy keeps everything, so there this only fetches the path first."""
        folder, wanted = self._device.readable(), path_bytes(path)
        await folder.fetcher.retrying(folder.publisher.publish)
        if self._device.member.lazy:
            await folder.fetcher.retrying(folder.pins.add, wanted)
        await self._device.parts.store.sync()
        try:
            await fetch_path(folder.working.base, wanted, folder.fetcher)
        except Unavailable:
            raise OceanError(
                f"{shown(wanted)} is pinned, but not all of it is here yet; connect to a device that holds it, and "
                "`oceanfs-ctl sync` will wait for the rest."
            ) from None
        await self._device.parts.store.sync()

    @call
    async def unpin(self, path: str) -> None:
        self._evictor()
        folder = self._device.readable()
        await folder.fetcher.retrying(folder.pins.remove, path_bytes(path))
        await self._device.parts.store.sync()

    @call
    async def pins(self) -> tuple[str, ...]:
        folder = self._device.readable()
        return tuple(os.fsdecode(path) or "." for path in await folder.fetcher.retrying(folder.pins.paths))

    @call
    async def evict(self, path: str) -> Evicted:
        eviction = await self._evictor().evict(path_bytes(path))
        return Evicted(eviction.freed_bytes, eviction.uncommitted_bytes, eviction.pinned_bytes)

    def _evictor(self) -> Evictor:
        if self._device.evictor is None:
            raise OceanError("This device keeps every file; only one that joined with --lazy can let some go.")
        return self._device.evictor
