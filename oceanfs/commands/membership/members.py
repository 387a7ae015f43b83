"""The handlers that change a member's role, and revoke one."""

import trio

from oceanfs.api.membership import Revoke, SetMember
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.motions import QUORUM_WAIT_S, until_committed
from oceanfs.device import Device
from oceanfs.encoding.shapes import build
from oceanfs.errors import OceanError
from oceanfs.history.motion import Revocation, RoleChange
from oceanfs.history.roster import Member, Role
from oceanfs.voting.amendments import AlreadySo


@handles(SetMember)
async def set_member(context: Context, request: SetMember) -> bool:
    device = context.device
    member = device.ledger.roster.named(request.device)
    role = None if request.role is None else build(Role, request.role)
    if role is not None and member.role.may_write and not role.may_write:
        await _take_last_work_of(device, member)
    try:
        await until_committed(device, device.motions.move(RoleChange(member.id, role, request.voter)))
    except AlreadySo:
        filed = (motion.body.action for motion in device.motions.waiting())
        if any(isinstance(action, RoleChange) and action.device == member.id for action in filed):
            raise OceanError(
                f"Another change to {member.name} is filed; run this again when a majority has committed that."
            ) from None
        return False
    return True


@handles(Revoke)
async def revoke(context: Context, request: Revoke) -> None:
    device = context.device
    roster = device.ledger.roster
    departed = [each.member for each in roster.departed if each.member.name == request.device]
    is_present = any(each.name == request.device for each in roster.members)
    member = departed[-1] if departed and not is_present else roster.named(request.device)
    if member.id == device.id:
        raise OceanError("A device cannot revoke itself; run `oceanfs-ctl retire`, or revoke it from another admin.")
    await until_committed(device, device.motions.move(Revocation(member.id, request.with_keys)))


async def _take_last_work_of(device: Device, member: Member) -> None:
    """Gives a writer's pending updates a moment to commit, since the version that demotes it voids them."""
    with trio.move_on_after(QUORUM_WAIT_S if device.can_commit else 0):
        if member.id == device.id:
            await device.require_workspace().publisher.publish_durably()
        await device.changed.until(lambda: all(each.body.writer != member.id for each in device.ledger.pending))
