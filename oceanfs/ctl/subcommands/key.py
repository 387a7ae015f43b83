import os

import click

from oceanfs.api.membership import ExportKey
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target


@click.group(epilog=examples("key export /mnt/usb/ocean.key"))
def key() -> None:
    """The recovery key."""


@key.command(epilog=examples("key export /mnt/usb/ocean.key"))
@path_argument("file")
@pass_target
def export(target: CommandTarget, file: str) -> None:
    """Write a recovery key to FILE, which only you can read. For admins.

    It stays good whoever is revoked. Each export is a key of its own, and no device keeps a copy.
    """
    is_at_risk = target.client().call(ExportKey(os.path.realpath(file)))
    remark(f"Wrote a recovery key to {file}. It opens the whole volume, so keep it safe and apart from the devices.")
    if is_at_risk:
        remark("Where it is now, it would be lost with this device's disk. Move it to another.")
