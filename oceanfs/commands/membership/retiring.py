"""`retire`: hands over this device's work and weight, and leaves once both are on another disk."""

from collections.abc import Awaitable, Callable
from functools import partial

import trio

from oceanfs.api.membership import Retire
from oceanfs.archive.objects import ArchiveOwner
from oceanfs.commands.handlers import Context, handles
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
    device.require_live()
    _require_no_fragments(context)
    timeout_s = request.timeout_s

    with trio.move_on_after(max(timeout_s, 0)):
        device.motions.check(Retirement(None))
        with device.departures.retiring():
            return await _hand_over(device, context.mount.unmount_to_retire)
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


def _require_no_fragments(context: Context) -> None:
    """Another's fragments may be the only copy after an offload, and a device that has left is soon deleted."""
    tip = context.device.ledger.tip
    for member in tip.roster.members:
        if any((folder := context.state.fragments / ArchiveOwner(tip.volume, member.id).folder).glob("*")):
            raise OceanError(
                f"This device keeps part of {member.name}'s archive, perhaps the only copy; on {member.name}, run "
                f"`oceanfs-ctl archive set` without this device and then `archive now`, or else move {folder} "
                "away, and retire after that."
            )


async def _hand_over(device: Device, stop_writing: Callable[[], Awaitable[object]]) -> str:
    """Returns the name of the member that confirmed it. If interrupted, it leaves this device with no weight."""
    own_id = device.id
    if device.workspace is not None:
        await device.workspace.publisher.publish_durably()
    heir = await _confirmed_by_someone(device)
    await stop_writing()
    roster = device.ledger.holdings.roster
    device.weight_keeper.give_all_away(heir)
    if device.workspace is not None:
        await device.workspace.publisher.publish_durably()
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
    return roster.name_of(heir)


async def _confirmed_by_someone(device: Device) -> DeviceId:
    """Waits until a member that keeps everything has on its disk all that this device knows."""
    asked = dict[Peer, int]()
    again_s = 0.0
    while True:
        roster, now_s = device.ledger.roster, trio.current_time()
        for peer in device.peers.all():
            if peer.id in roster and not roster[peer.id].lazy and (peer not in asked or now_s >= again_s):
                asked.setdefault(peer, device.peers.ask_to_confirm(peer))
        again_s = again_s if now_s < again_s else now_s + ASK_AGAIN_S
        if confirmed := [peer.id for peer, number in asked.items() if peer.confirmed >= number]:
            return confirmed[0]
        await device.changed.wait(again_s)
