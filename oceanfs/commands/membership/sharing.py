"""`share` and `unshare`. Each is decided by one commit to the parent's roster, and the devices' tasks do the rest."""

import time

import trio
from blake3 import blake3

from oceanfs.api.membership import Invite
from oceanfs.api.mount_table import encode_path
from oceanfs.api.nesting import Share, Unshare
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.membership.invitations import check_invitation, invite
from oceanfs.commands.motions import QUORUM_WAIT_S, until_committed
from oceanfs.commands.nesting.handover import store_as_shown
from oceanfs.commands.nesting.move import DirectoryMove
from oceanfs.commands.nesting.shareable import check_shareable, shareable_directory
from oceanfs.commands.nesting.shared_directories import SharedDirectories
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.motion import Closing, Nesting, Revocation
from oceanfs.history.roster import Aguid, NestedFolder, aguid_for
from oceanfs.ledger.founding import found_volume
from oceanfs.statedir.directory import make_durably
from oceanfs.statedir.enrolment import enrolling
from oceanfs.statedir.key_file import save_identity
from oceanfs.statedir.settings import SettingsFile
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.inode import Ino

JOIN_WAIT_S = 10
GUEST_ROLES = ("writer", "reader")


@handles(Share)
async def share(context: Context, request: Share) -> str:
    if request.role not in GUEST_ROLES:
        raise OceanError("A guest is a writer or a reader; choose one of those with --role.")
    invitation = Invite(request.role, voter=False, address=request.address, expires_s=request.expires_s)
    parent, folder = await _shared_at(context, path := encode_path(request.path))
    parent.device.require_live()
    parent.device.motions.require_admin()
    check_invitation(parent.device, invitation)
    async with parent.locks[Share]:
        folder = folder or (await _shared_at(context, path))[1] or await _begin_sharing(parent, path)
        move = await _move_of(parent, folder)
        if not move.has_switched:
            await _carry_now(move)
        await _set_closed(move.nested.device, False)  # An `unshare` may have been cut short.
    return await invite(move.nested, invitation)


@handles(Unshare)
async def unshare(context: Context, request: Unshare) -> tuple[str, ...]:
    parent, folder = await _shared_at(context, path := encode_path(request.path), may_be_ending=True)
    if folder is None:
        directory = await context.device.fetcher.retrying(
            context.device.require_workspace().working.layers.shared.find, path
        )
        if any(each.directory == directory for each in context.device.ledger.roster.nested):
            return ()  # The last `unshare` may have been cut short when all was done but to answer.
        raise OceanError(f"{quoted(path)} is not a shared directory; `oceanfs-ctl folders` lists those.")
    parent.device.require_live()
    parent.device.motions.require_admin()
    disarmed: list[str] = []
    async with parent.locks[Share]:
        if not folder.ended:
            nested = (await _move_of(parent, folder)).nested.device
            if any(not each.ended for each in nested.ledger.roster.nested):
                raise OceanError("A directory inside that one is shared too; unshare that first.")
            await _require_quorum(parent.device)
            await _require_quorum(nested)
            await _revoke_guests(nested)
            await nested.require_strict_calls().refresh()
            disarmed = await store_as_shown(nested.require_workspace())
            await nested.require_strict_calls().flush()
            folder = NestedFolder(folder.volume, folder.directory, ended=True)
            await until_committed(parent.device, parent.device.motions.move(Nesting(folder)))
        await _carry_now(await _move_of(parent, folder))
    return tuple(disarmed)


async def _shared_at(
    context: Context, path: bytes, *, may_be_ending: bool = False
) -> tuple[Context, NestedFolder | None]:
    """Returns the folder that the path is shared from or would be, and its record there if it is shared."""
    if not path and context.parent is not None:
        folder = context.parent.device.ledger.roster.nested_folder(context.device.ledger.tip.volume)
        if folder is None or (folder.ended and not may_be_ending):
            raise OceanError("That folder is no longer shared; give the directory's path to share it anew.")
        return context.parent, folder
    shared = context.device.require_workspace().working.layers.shared
    directory, moves = await context.device.fetcher.retrying(shared.find, path), context.part(SharedDirectories).moves
    for folder in reversed(context.device.ledger.roster.nested):
        is_ending = may_be_ending and folder.volume in moves and not moves[folder.volume].has_switched
        if folder.directory == directory and (is_ending or not folder.ended):
            return context, folder
    return context, None


async def _begin_sharing(parent: Context, path: bytes) -> NestedFolder:
    device = parent.device
    await device.fetcher.retrying(shareable_directory, device, path)
    await _require_quorum(device)
    await device.require_strict_calls().flush()  # What the user has just deleted must not be the guests' present.
    await device.require_strict_calls().refresh()
    await parent.part(SharedDirectories).catch_up()
    directory = await check_shareable(device, path)
    salt = _salt_for(device, directory)
    folder = NestedFolder(aguid_for(device.member.name, device.id, salt), directory)
    device.motions.check(Nesting(folder))
    await _found(parent, folder.volume, salt)
    await until_committed(device, device.motions.move(Nesting(folder)))
    return folder


def _salt_for(device: Device, directory: Ino) -> bytes:
    """It is the same each time until the share has committed, so that an attempt that was cut short is taken up."""
    earlier = sum(each.directory == directory for each in device.ledger.roster.nested)
    return blake3(device.ledger.tip.volume + directory.to_bytes(8) + earlier.to_bytes(8)).digest(16)


async def _found(parent: Context, volume: Aguid, salt: bytes) -> None:
    device, state = parent.device, parent.state.nested(volume)
    if not state.has_volume:
        make_durably(state.path, 0o700)
        save_identity(state.key_file, device.identity)
        with enrolling(state, SettingsFile(state.settings_file)) as enrolment:
            now_ns, name = max(time.time_ns(), 0), device.member.name
            found_volume(enrolment.store, device.identity, name, now_ns, sharing_salt=salt, like=device.ledger.roster)
    await parent.nested.start(volume, state)


async def _move_of(parent: Context, folder: NestedFolder) -> DirectoryMove:
    directories = parent.part(SharedDirectories)

    def is_running() -> bool:
        return folder.volume in directories.moves and directories.moves[folder.volume].folder == folder

    if not await directories.changed.until(is_running, trio.current_time() + JOIN_WAIT_S):
        raise OceanError("This device does not have that shared directory yet; see `oceanfs-ctl status`.")
    return directories.moves[folder.volume]


async def _carry_now(move: DirectoryMove) -> None:
    """Carries in the caller's own task, so that the caller hears of a failure."""
    await _require_quorum(move.carrier.target)
    await move.carrier.carry()
    await move.catch_up()


async def _revoke_guests(nested: Device) -> None:
    """A revocation voids a guest's pending updates, so those that are here have a moment to commit."""
    ledger = nested.ledger
    await nested.require_strict_calls().flush()
    await _set_closed(nested, True)
    while guest := next((each for each in ledger.roster.members if each.is_guest), None):
        await nested.changed.until(lambda: not ledger.pending, trio.current_time() + QUORUM_WAIT_S)
        await until_committed(nested, nested.motions.move(Revocation(guest.id, with_keys=False)))


async def _set_closed(nested: Device, is_closed: bool) -> None:
    if nested.ledger.roster.is_closed != is_closed:
        await until_committed(nested, nested.motions.move(Closing(is_closed)))


async def _require_quorum(device: Device) -> None:
    if not await device.changed.until(lambda: device.can_commit, trio.current_time() + QUORUM_WAIT_S):
        raise OceanError("Too few of the devices that vote are in reach for that; start them, and run this again.")
