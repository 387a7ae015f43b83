import os

import click

from oceanfs.api.membership import Retire
from oceanfs.ctl.options import examples, timeout_option
from oceanfs.ctl.output import remark
from oceanfs.ctl.subcommands.stop import end_daemon
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.mountpoint import release_mountpoint


@click.command(epilog=examples("retire", "retire --timeout 10m"))
@timeout_option
@pass_target
def retire(target: CommandTarget, timeout: float | None) -> None:
    """Hand over this device's weight and unsent work, and leave the volume.

    It takes one other device in reach, and no quorum. It waits a minute for one, or as long as --timeout says.
    """
    client = target.client()
    os.chdir("/")
    heir = client.call(Retire(60 if timeout is None else timeout))
    end_daemon(client)
    release_mountpoint(StateDirectory(client.state))
    remark(f"This device has left, and {heir} holds its work.")
    remark(f"You may delete {client.state}. Any ignored files would go with it.")
