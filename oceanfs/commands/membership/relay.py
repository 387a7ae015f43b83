"""`config relay`: names the relay that the volume's devices use."""

import trio

from oceanfs.api.settings import GetRelay, RelayOutcome, SetRelay
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.motions import until_committed
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.motion import NewRelay
from oceanfs.history.relay_address import RelayAddress

LINE_WAIT_S = 5


@handles(GetRelay)
async def get_relay(context: Context, request: GetRelay) -> str:
    relay = context.device.relay_choice.newest
    return "" if relay is None else relay.spelled()


@handles(SetRelay)
async def set_relay(context: Context, request: SetRelay) -> RelayOutcome:
    if context.parent is not None:
        return await set_relay(context.parent, request)
    device, relay = context.device, RelayAddress.parse(request.address) if request.address.strip() else None
    device.require_member()
    is_admin = device.ledger.roster.is_admin(device.id)
    if relay is None and device.relay_choice.own is None and device.ledger.roster.relay is not None:
        device.motions.require_admin()
    device.relay_choice.set_own(relay)
    await device.store.sync()
    problem = None if relay is None else await _problem_with(device, relay)
    is_filed = is_admin and await _move(device, relay)
    return RelayOutcome(is_the_volumes=device.ledger.roster.relay == relay, is_filed=is_filed, problem=problem)


async def _problem_with(device: Device, relay: RelayAddress) -> str | None:
    """Waits for the first attempt. A device that is alone or offline makes none."""
    relays = device.relays
    if device.peers.is_connecting:
        deadline_s = trio.current_time() + LINE_WAIT_S
        await relays.changed.until(lambda: relay in relays.lines or relay in relays.problems, deadline_s)
    return relays.problems.get(relay)


async def _move(device: Device, relay: RelayAddress | None) -> bool:
    """Returns whether the motion still waits for a majority. It replaces any that this device made before."""
    motions, action = device.motions, NewRelay(relay)
    earlier = (each for each in motions.waiting() if each.body.mover == device.id and each.body.action != action)
    motions.drop([each for each in earlier if isinstance(each.body.action, NewRelay)])
    if device.ledger.roster.relay == relay:
        return False
    motion = motions.move(action)
    try:
        await until_committed(device, motion)
    except OceanError:
        if motion not in motions.waiting() and device.ledger.roster.relay != relay:
            raise
    return motion in motions.waiting()
