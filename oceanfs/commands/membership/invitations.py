"""`invite`: makes a token that lets one device join."""

import os
from dataclasses import replace

from oceanfs.api.folder_names import DEFAULT_FOLDER, folders_directory, free_name
from oceanfs.api.membership import Invite
from oceanfs.commands.handlers import Context, handles
from oceanfs.device import Device
from oceanfs.encoding.shapes import build
from oceanfs.errors import OceanError
from oceanfs.history.roster import Role
from oceanfs.ledger.token import RelayContact
from oceanfs.net.address import Address
from oceanfs.statedir.mountpoint import own_mountpoint
from oceanfs.volume.inode import Ino

MAX_INVITATION_S = 366 * 86_400
_OFFLINE = "This device is offline, so nobody could join; run `oceanfs-ctl online` first."


def check_invitation(device: Device, request: Invite) -> None:
    port = device.port
    device.require_live()
    if device.member.role is not Role.ADMIN:
        admins = ", ".join(member.name for member in device.ledger.roster.members if member.role is Role.ADMIN)
        raise OceanError(f"Only an admin can invite; run this on {admins}.")
    if port.network.offline:
        raise OceanError(_OFFLINE)
    if not 0 < request.expires_s <= MAX_INVITATION_S:
        raise OceanError("An invitation lasts from a second to a year; choose another --expires.")
    _, called = _destination(request.address), _destination(request.dial)
    if called is not None and not port.network.allows(called):
        raise OceanError(f"This device listens on loopback, so it will not call {called}; change `config listen`.")


@handles(Invite)
async def invite(context: Context, request: Invite) -> str:
    check_invitation(device := context.device, request)
    port, given, called = device.port, _destination(request.address), _destination(request.dial)
    port.open()
    if not (given or called):
        await device.port_mapper.until_answered()
        if port.network.offline:
            raise OceanError(_OFFLINE)
        port.open()  # It closes if the last invitation expired meanwhile.
    addresses = (given,) if given else () if called else port.addresses()
    relay = None if called else device.relay_choice.newest
    contact = None if relay is None else RelayContact(relay, device.relays.name_of(relay, device.id))
    token = device.invitations.make(
        build(Role, request.role), request.voter, request.expires_s, addresses, called, contact
    )
    await device.store.sync()
    return str(replace(token, name=await _folder_name(context)))


async def _folder_name(context: Context) -> str:
    """Returns the folder's name, or for one that has none, that of the directory where it is shown."""
    state, name = context.state, ""
    if context.parent is not None:
        name = await context.parent.device.fetcher.retrying(_directory_name, context.parent, context)
    elif state.path.parent == folders_directory() and state.path.name != DEFAULT_FOLDER:
        name = state.path.name
    elif (own := own_mountpoint(state)) is not None:
        name = own.path.name
    return name and free_name(name, ())


def _directory_name(parent: Context, nested: Context) -> str:
    folder = parent.device.ledger.roster.nested_folder(nested.device.ledger.tip.volume)
    if folder is None or parent.device.workspace is None:
        return ""
    links = parent.device.workspace.working.layers.shared.links(Ino(folder.directory))
    return next((os.fsdecode(link.name) for link in links), "")


def _destination(text: str | None) -> Address | None:
    address = None if text is None else Address.parse(text)
    if address is not None and (address.is_wildcard or not address.port):
        raise OceanError(f"Nobody can call {text!r}; give a host and a port, as in server.example:7411.")
    return address
