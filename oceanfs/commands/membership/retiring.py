"""`retire`: hands over this device's work and weight, and leaves once both are on another disk."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import trio

from oceanfs.api.membership import Retire
from oceanfs.archive.objects import ArchiveOwner
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.nesting.shared_directories import SharedDirectories
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.motion import Retirement
from oceanfs.keys.identity import DeviceId
from oceanfs.peers.peers import Peer
from oceanfs.runtime.tasks import first_of

ASK_AGAIN_S = 2
"""A member does not answer while it is retiring itself, but it may give that up, so it is asked again."""


@handles(Retire)
async def retire(context: Context, request: Retire) -> str:
    device = context.device
    if context.parent is not None:
        raise OceanError("A device leaves a shared directory with the folder that it is in; run `retire` there.")
    device.require_live()
    timeout_s, folders = request.timeout_s, list(_innermost_first(context))
    for folder in folders:
        folder.device.require_live()
        _require_no_fragments(folder)

    with trio.move_on_after(max(timeout_s, 0)), ExitStack() as retiring:
        heirs = []
        for move in [move for each in folders for move in each.part(SharedDirectories).moves.values()]:
            if move.folder.ended:
                await move.until_handed_back()
        for folder in reversed(folders):
            folder.device.motions.check(Retirement(None))
            retiring.enter_context(folder.device.departures.retiring())
        for device in (folder.device for folder in folders):
            await _publish(device)
            heirs.append(await _confirmed_by_someone(device))
        await context.mount.unmount_to_retire()
        for device, heir in zip((folder.device for folder in folders), heirs, strict=True):
            await _hand_over(device, heir)
        return device.ledger.roster.name_of(heir)
    if device is not context.device:
        raise OceanError(
            f"After {timeout_s:g} s this device has not left a shared directory, so keep the state directory; connect "
            "to another of the owner's devices that is not lazy, and run this again."
        )
    if device.motions.is_retiring(device.id) or device.departures.is_unannounced:
        raise OceanError(
            f"After {timeout_s:g} s this device has not left, but its retirement is filed and takes effect when a "
            "majority has committed it; keep it running until `oceanfs-ctl status` says so."
        )
    roster = device.ledger.roster
    is_near = any(each in roster and not roster[each].lazy for each in device.peers.by_id)
    advice = "wait until one has fetched it," if is_near else "connect to a member that is not lazy"
    raise OceanError(
        f"After {timeout_s:g} s no device that is staying has confirmed that it holds this one's work, so keep the "
        f"state directory; {advice} and run this again."
    )


def _innermost_first(context: Context) -> Iterator[Context]:
    """Yields the folders that this device has still to leave. The outermost is last, so `retire` can be repeated."""
    for problem in context.nested.failures.values():
        raise OceanError(f"A shared directory, whose work may be only here, is not running: {problem}")
    for volume, nested in list(context.nested.running.items()):
        record = context.device.ledger.roster.nested_folder(volume)
        if record is not None and not record.ended and nested.device.departures.own_notice is None:
            yield from _innermost_first(nested)
    yield context


def _require_no_fragments(context: Context) -> None:
    """Another's fragments may be the only copy after an offload, and a device that has left is soon deleted."""
    tip = context.device.ledger.tip
    for member in tip.roster.members:
        if any((folder := context.state.top.fragments / ArchiveOwner(tip.volume, member.id).folder).glob("*")):
            raise OceanError(
                f"This device keeps part of {member.name}'s archive, perhaps the only copy; on {member.name}, run "
                f"`oceanfs-ctl archive set` without this device and then `archive now`, or else move {folder} "
                "away, and retire after that."
            )


async def _publish(device: Device) -> None:
    if device.workspace is not None:
        await device.workspace.publisher.publish_durably()


async def _hand_over(device: Device, heir: DeviceId) -> None:
    """If this is interrupted, it may leave the device with no weight."""
    await _publish(device)
    own_id, roster = device.id, device.ledger.holdings.roster
    device.weight_keeper.give_all_away(heir)
    device.ledger.unsent.release()  # The motion names the last of them.
    own = [update for update in device.ledger.pending.ready if update.body.writer == own_id]
    motion = device.motions.move(Retirement(own[-1].id if own else None))

    async def leave_once_confirmed() -> None:
        if roster.byzantine and roster[own_id].units:  # its vote may be needed to let it go
            await trio.sleep_forever()
        await _confirmed_by_someone(device)
        device.departures.hear(motion)

    await first_of(leave_once_confirmed, partial(device.changed.until, lambda: device.departures.own_notice))
    await device.changed.until(lambda: not device.departures.is_unannounced)
    await device.store.sync()


def _may_inherit(device: Device, heir: DeviceId) -> bool:
    """An owner's device leaves its work and its weight to no guest."""
    roster = device.ledger.roster
    return heir in roster and not roster[heir].lazy and (device.member.is_guest or not roster[heir].is_guest)


async def _confirmed_by_someone(device: Device) -> DeviceId:
    """Waits until a member that keeps everything has on its disk all that this device knows."""
    asked = dict[Peer, int]()
    again_s = 0.0
    while True:
        now_s = trio.current_time()
        for peer in device.peers.all():
            if _may_inherit(device, peer.id) and (peer not in asked or now_s >= again_s):
                asked.setdefault(peer, device.peers.ask_to_confirm(peer))
        again_s = again_s if now_s < again_s else now_s + ASK_AGAIN_S
        if confirmed := [peer.id for peer, number in asked.items() if peer.confirmed >= number]:
            return confirmed[0]
        await device.changed.wait(again_s)
