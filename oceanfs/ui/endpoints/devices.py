"""Admits and removes devices, and saves a recovery key."""

import os
import shlex
from pathlib import Path

from oceanfs.api.membership import ExportKey, Invite, Revoke
from oceanfs.api.mount_table import mountpoints_below, mounts
from oceanfs.errors import Invalid
from oceanfs.ui.endpoints.registry import EndpointContext, owners_endpoint

KEY_NAME = "oceanfs-recovery.key"
REMOVABLE = ("/run/media", "/media", "/mnt")


@owners_endpoint
def invite(page: EndpointContext, role: str, address: str, dial: str) -> str:
    """Returns the line to paste on the new device."""
    if address.strip() and dial.strip():
        raise Invalid("Only one of the two devices calls the other; give one address.")
    token = page.client.call(Invite(role, address=address.strip() or None, dial=dial.strip() or None))
    return shlex.join(["oceanfs-ctl", "join", token])


@owners_endpoint
def revoke(page: EndpointContext, device: str, with_keys: bool) -> None:
    page.client.call(Revoke(device, with_keys))


@owners_endpoint
def key_places(page: EndpointContext) -> list[str]:
    """Suggests a file on each disk that is mounted where removable ones are."""
    own = {each.mountpoint for each in mounts()}
    return [str(each / KEY_NAME) for top in REMOVABLE for each in mountpoints_below(Path(top)) if each not in own]


@owners_endpoint
def save_key(page: EndpointContext, file: str) -> object:
    """The daemon writes the key, and the browser never has it.

    A download would leave it on this device's own disk, where the verdict could not see it, and perhaps open to others.
    """
    if "\0" in file or not os.path.isabs(path := os.path.expanduser(file)):
        raise Invalid(f"Give the file's whole path on the device's machine, such as /media/usb/{KEY_NAME}.")
    path = os.path.realpath(os.path.join(path, KEY_NAME) if os.path.isdir(path) or path.endswith("/") else path)
    return {"file": path, "is_at_risk": page.client.call(ExportKey(path))}
