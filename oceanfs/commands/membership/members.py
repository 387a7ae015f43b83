"""The handlers that change a member's role, and revoke one."""

import trio

from oceanfs.api.membership import Revoke, SetMember
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.motions import COMMIT_WAIT_S, QUORUM_WAIT_S, until_committed
from oceanfs.device import Device
from oceanfs.encoding.shapes import build
from oceanfs.errors import OceanError
from oceanfs.history.motion import Revocation, RoleChange
from oceanfs.history.roster import Member, Role
from oceanfs.voting.amendments import AlreadySo


@handles(SetMember)
async def set_member(context: Context, request: SetMember) -> bool:
    context = _folder_with(context, request.device)
    device = context.device
    member = device.ledger.roster.named(request.device)
    _require_not_followed(context, member)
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
    context = _folder_with(context, request.device)
    device = context.device
    roster = device.ledger.roster
    departed = [each.member for each in roster.departed if each.member.name == request.device]
    is_present = any(each.name == request.device for each in roster.members)
    member = departed[-1] if departed and not is_present else roster.named(request.device)
    _require_not_followed(context, member)
    if member.id == device.id:
        raise OceanError("A device cannot revoke itself; run `oceanfs-ctl retire`, or revoke it from another admin.")
    await until_committed(device, device.motions.move(Revocation(member.id, request.with_keys)))
    await _until_out_of_nested(context, member)


def _folder_with(context: Context, name: str) -> Context:
    """A name that the folder never had may be that of a guest in one of its shared directories."""
    if name in context.device.ledger.roster.all_names:
        return context
    found = (_folder_with(nested, name) for nested in context.nested.running.values())
    hosts = [each for each in found if any(member.name == name for member in each.device.ledger.roster.members)]
    if len(hosts) > 1:
        raise OceanError(
            f"Several shared directories have a guest named {name}; run this in one, or name it with --folder."
        )
    return hosts[0] if hosts else context


def _require_not_followed(context: Context, member: Member) -> None:
    if context.parent is not None and not member.is_guest:
        raise OceanError(
            f"{member.name} is one of the owner's devices, which are the same here as in the folder that this "
            "directory is shared from; run that there."
        )


async def _until_out_of_nested(context: Context, member: Member) -> None:
    for nested in list(context.nested.running.values()):
        await _until_out(nested.device, member)
        await _until_out_of_nested(nested, member)


async def _until_out(device: Device, member: Member) -> None:
    def is_out() -> bool:
        return member.id not in device.ledger.roster

    await device.changed.until(lambda: is_out() or device.can_commit, trio.current_time() + QUORUM_WAIT_S)
    if not await device.changed.until(is_out, trio.current_time() + COMMIT_WAIT_S * device.can_commit):
        raise OceanError(
            f"{member.name} is revoked, but leaves a shared directory only when a majority of that one's voters has "
            "committed it; see `oceanfs-ctl status`."
        )


async def _take_last_work_of(device: Device, member: Member) -> None:
    """Gives a writer's pending updates a moment to commit, since the version that demotes it voids them."""
    with trio.move_on_after(QUORUM_WAIT_S if device.can_commit else 0):
        if member.id == device.id:
            await device.require_workspace().publisher.publish_durably()
        await device.changed.until(lambda: all(each.body.writer != member.id for each in device.ledger.pending))
