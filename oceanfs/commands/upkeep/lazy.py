"""The handlers for what a lazy device keeps, and for what others hold for this one."""

import os

from oceanfs.api.mount_table import encode_path
from oceanfs.api.upkeep import EndHold, Evict, Evicted, HoldGrant, ListPins, Pin, RequestHold, Unpin
from oceanfs.commands.handlers import Context, handles
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.keys.identity import DeviceId
from oceanfs.net.messages import HoldVerdict
from oceanfs.overlay.holds import MAX_HOLD_S
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.transfer.subtree import NoSuchPath, fetch_path, quoted
from oceanfs.upkeep.evictor import Evictor
from oceanfs.volume.inode import ROOT, Ino


@handles(Pin)
async def pin(context: Context, request: Pin) -> None:
    device = context.device
    workspace, wanted = device.require_workspace(), encode_path(request.path)
    await workspace.fetcher.retrying(workspace.refuse_ignored, wanted)
    await workspace.fetcher.retrying(workspace.publisher.publish)
    if device.member.lazy:
        await workspace.fetcher.retrying(workspace.pins.add, wanted)
    await device.store.sync()
    try:
        await fetch_path(workspace.working.base, wanted, workspace.fetcher)
    except Unavailable:
        raise OceanError(
            f"{quoted(wanted)} is pinned, but not all of it is here yet; connect to a device that holds it, and "
            "`oceanfs-ctl sync` will wait for the rest."
        ) from None
    await device.store.sync()


@handles(Unpin)
async def unpin(context: Context, request: Unpin) -> None:
    device = context.device
    _evictor(device)
    workspace = device.require_workspace()
    await workspace.fetcher.retrying(workspace.pins.remove, encode_path(request.path))
    await device.store.sync()


@handles(ListPins)
async def pins(context: Context, request: ListPins) -> tuple[str, ...]:
    workspace = context.device.require_workspace()
    return tuple(os.fsdecode(path) or "." for path in await workspace.fetcher.retrying(workspace.pins.paths))


@handles(Evict)
async def evict(context: Context, request: Evict) -> Evicted:
    return await _evictor(context.device).evict(encode_path(request.path))


@handles(RequestHold)
async def hold(context: Context, request: RequestHold) -> HoldGrant:
    device = context.device
    if not 1 <= request.duration_s <= MAX_HOLD_S:
        raise OceanError("A hold lasts from a second to a year; choose another --for.")
    holder, top = _other(device, request.device), await _top(device, request.path)
    held = await device.holds.ask(holder, top, int(request.duration_s))
    return HoldGrant(held.duration_s, complete=held.verdict is HoldVerdict.HELD)


@handles(EndHold)
async def unhold(context: Context, request: EndHold) -> None:
    device = context.device
    holds, holder = device.holds, _other(device, request.device)
    tops = [each.top for each in holds.granted() if each.device == holder]
    if request.path is not None:
        tops = list({await _top(device, request.path)}.intersection(tops))
    if not tops:
        raise OceanError(f"{request.device} holds no such replica for this device; see `oceanfs-ctl status`.")
    await holds.end(holder, tops)


def _other(device: Device, name: str) -> DeviceId:
    device.require_member()
    if (member := device.ledger.roster.named(name)).id == device.id:
        raise OceanError(f"This device is {name}; name another, or use `oceanfs-ctl pin`.")
    return member.id


async def _top(device: Device, path: str) -> Ino:
    if not (wanted := encode_path(path)):
        return ROOT
    workspace = device.require_workspace()
    records = workspace.working.layers.shared
    if (ino := await workspace.fetcher.retrying(records.find, wanted)) is None:
        raise NoSuchPath(wanted, None)
    return await workspace.fetcher.retrying(records.lineage_of, ino)


def _evictor(device: Device) -> Evictor:
    if device.evictor is None:
        raise OceanError("This device keeps every file; only one that joined with --lazy can let some go.")
    return device.evictor
