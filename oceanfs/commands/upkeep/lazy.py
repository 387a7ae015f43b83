"""The calls about what a lazy device keeps, and what others hold for this one."""

import os

from oceanfs.api.results import Evicted, Granted
from oceanfs.commands.control import call
from oceanfs.commands.files.calls import path_bytes
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.keys.identity import DeviceId
from oceanfs.net.messages import HoldVerdict
from oceanfs.overlay.holds import MAX_HOLD_S
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.transfer.subtree import NoSuchPath, fetch_path, quoted
from oceanfs.upkeep.evictor import Evictor
from oceanfs.volume.inode import ROOT, Ino


class LazyCalls:
    def __init__(self, device: Device) -> None:
        self._device = device

    @call
    async def pin(self, path: str) -> None:
        """A device that is not lazy keeps everything, so there this only fetches the path first."""
        workspace, wanted = self._device.readable(), path_bytes(path)
        await workspace.fetcher.retrying(workspace.refuse_ignored, wanted)
        await workspace.fetcher.retrying(workspace.publisher.publish)
        if self._device.member.lazy:
            await workspace.fetcher.retrying(workspace.pins.add, wanted)
        await self._device.store.sync()
        try:
            await fetch_path(workspace.working.base, wanted, workspace.fetcher)
        except Unavailable:
            raise OceanError(
                f"{quoted(wanted)} is pinned, but not all of it is here yet; connect to a device that holds it, and "
                "`oceanfs-ctl sync` will wait for the rest."
            ) from None
        await self._device.store.sync()

    @call
    async def unpin(self, path: str) -> None:
        self._evictor()
        workspace = self._device.readable()
        await workspace.fetcher.retrying(workspace.pins.remove, path_bytes(path))
        await self._device.store.sync()

    @call
    async def pins(self) -> tuple[str, ...]:
        workspace = self._device.readable()
        return tuple(os.fsdecode(path) or "." for path in await workspace.fetcher.retrying(workspace.pins.paths))

    @call
    async def evict(self, path: str) -> Evicted:
        eviction = await self._evictor().evict(path_bytes(path))
        return Evicted(eviction.freed_bytes, eviction.uncommitted_bytes, eviction.pinned_bytes)

    @call
    async def hold(self, name: str, path: str, duration_s: float) -> Granted:
        if not 1 <= duration_s <= MAX_HOLD_S:
            raise OceanError("A hold lasts from a second to a year; choose another --for.")
        held = await self._device.holds.ask(self._other(name), await self._top(path), int(duration_s))
        return Granted(held.duration_s, complete=held.verdict is HoldVerdict.HELD)

    @call
    async def unhold(self, name: str, path: str | None) -> None:
        holds, holder = self._device.holds, self._other(name)
        tops = [each.top for each in holds.granted() if each.device == holder]
        if path is not None:
            tops = list({await self._top(path)}.intersection(tops))
        if not tops:
            raise OceanError(f"{name} holds no such replica for this device; see `oceanfs-ctl status`.")
        await holds.end(holder, tops)

    def _other(self, name: str) -> DeviceId:
        self._device.require_member()
        if (member := self._device.ledger.roster.named(name)).id == self._device.id:
            raise OceanError(f"This device is {name}; name another, or use `oceanfs-ctl pin`.")
        return member.id

    async def _top(self, path: str) -> Ino:
        if not (wanted := path_bytes(path)):
            return ROOT
        workspace = self._device.readable()
        records = workspace.working.layers.shared
        if (ino := await workspace.fetcher.retrying(records.find, wanted)) is None:
            raise NoSuchPath(wanted, None)
        return await workspace.fetcher.retrying(records.lineage_of, ino)

    def _evictor(self) -> Evictor:
        if self._device.evictor is None:
            raise OceanError("This device keeps every file; only one that joined with --lazy can let some go.")
        return self._device.evictor
