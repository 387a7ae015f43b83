"""Waits for a motion that a command has filed."""

import trio

from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.motion import Motion
from oceanfs.keys.signed import Signed

COMMIT_WAIT_S = 30
QUORUM_WAIT_S = 3


async def until_committed(
    device: Device, motion: Signed[Motion], promise: str = "That is filed, and takes effect"
) -> None:
    """Waits a while for a motion to commit. If it is still only filed, the error begins with `promise`."""
    await device.store.sync()
    with trio.move_on_after(QUORUM_WAIT_S):
        await device.changed.until(lambda: device.can_commit or motion not in device.motions.waiting())
    with trio.move_on_after(COMMIT_WAIT_S if device.can_commit else 0):
        await device.motions.outcome(motion)
    if motion in device.motions.waiting():
        raise OceanError(f"{promise} only when a majority of voters has committed it; see `oceanfs-ctl status`.")
    if not device.ledger.chain.is_applied(motion.id):
        device.motions.check(motion.body.action)
        raise OceanError("The volume changed meanwhile, and that came to nothing; try again.")
