"""`retire`: hands over this device's work and weight, and leaves once both are on another disk."""

from collections.abc import Awaitable, Callable
from functools import partial

import trio

from oceanfs.device import Device
from oceanfs.history.motion import Retirement
from oceanfs.keys.identity import DeviceId
from oceanfs.peers.peers import Peer
from oceanfs.runtime.tasks import first_of
from oceanfs.voting.currency import level_up

ASK_AGAIN_S = 2
"""A member does not answer while it is retiring itself, and may give that up."""


async def retire(device: Device, stop_writing: Callable[[], Awaitable[object]]) -> str:
    """Returns the name of the member that confirmed it. Interrupted, it leaves a member with no weight."""
    device.motions.check(Retirement(None))
    with device.dismissal.retiring():
        return await _hand_over(device, stop_writing)


async def _hand_over(device: Device, stop_writing: Callable[[], Awaitable[object]]) -> str:
    own_id = device.id
    if device.workspace is not None:
        await device.workspace.publisher.publish_durably()
    heir = await confirmed_by_someone(device)
    await stop_writing()
    roster = device.ledger.holdings.roster
    if roster[own_id].units and device.elections.voice and not roster.byzantine:
        near = (voter for voter in roster.voters if voter.id in device.peers.by_id)
        heirs = [voter for voter in near if not device.motions.is_retiring(voter.id)] or [roster[heir]]
        for member, share in zip(
            heirs, level_up([len(each.units) for each in heirs], roster[own_id].units), strict=True
        ):
            if share:
                device.elections.transfer(member.id, share, is_loan=False)
    if device.workspace is not None:
        await device.workspace.publisher.publish_durably()
    own = [update for update in device.ledger.pending.ready if update.body.writer == own_id]
    motion = device.motions.move(Retirement(own[-1].id if own else None))

    async def leave_once_confirmed() -> None:
        if roster.byzantine and roster[own_id].units:  # its vote may be needed to let it go
            await trio.sleep_forever()
        await confirmed_by_someone(device)
        device.dismissal.hear(motion)

    await first_of(leave_once_confirmed, partial(device.changed.until, lambda: device.dismissal.motion))
    await device.changed.until(lambda: not device.dismissal.is_unannounced)
    await device.store.sync()
    return roster.name_of(heir)


async def confirmed_by_someone(device: Device) -> DeviceId:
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
