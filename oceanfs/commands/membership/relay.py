"""`config relay`: names the relay that the volume's devices use."""

import trio

from oceanfs.api.settings import GetRelay, RelayOutcome, SetRelay
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.motions import until_committed
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.motion import Motion, NewRelay
from oceanfs.history.relay_address import RelayAddress
from oceanfs.keys.signed import Signed
from oceanfs.statedir.directory import remove_durably
from oceanfs.statedir.user_relay import relay_note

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


async def follow_relay_note(context: Context) -> None:
    """Does what `config relay` asked while this daemon was stopped, or before the folder was made."""
    if (note := relay_note(context.state)) is None:
        return
    device, roster = context.device, context.device.ledger.roster
    if roster.is_admin(device.id) and (note.replaces or roster.relay is None):
        relay = RelayAddress.parse(note.address) if note.address else None
        device.relay_choice.set_own(relay)
        _file_motion(device, relay)
        await device.store.sync()
    remove_durably(context.state.relay_note_file)


async def _problem_with(device: Device, relay: RelayAddress) -> str | None:
    """Waits for the first attempt. A device that is alone or offline makes none."""
    relays = device.relays
    if device.peers.is_connecting:
        deadline_s = trio.current_time() + LINE_WAIT_S
        await relays.changed.until(lambda: relay in relays.lines or relay in relays.problems, deadline_s)
    return relays.problems.get(relay)


def _file_motion(device: Device, relay: RelayAddress | None) -> Signed[Motion] | None:
    """Replaces any motion that this device made before. Returns None if the volume has that relay already."""
    motions, action = device.motions, NewRelay(relay)
    earlier = (each for each in motions.waiting() if each.body.mover == device.id and each.body.action != action)
    motions.drop([each for each in earlier if isinstance(each.body.action, NewRelay)])
    return None if device.ledger.roster.relay == relay else motions.move(action)


async def _move(device: Device, relay: RelayAddress | None) -> bool:
    """Returns whether the motion still waits for a majority."""
    motions = device.motions
    if (motion := _file_motion(device, relay)) is None:
        return False
    try:
        await until_committed(device, motion)
    except OceanError:
        if motion not in motions.waiting() and device.ledger.roster.relay != relay:
            raise
    return motion in motions.waiting()
