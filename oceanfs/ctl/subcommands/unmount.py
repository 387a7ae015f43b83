"""The `unmount` command."""

import os

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.lifecycle import Unmount
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import remark
from oceanfs.ctl.subcommands.mount import remember_mount
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.statedir.launch import clear_dead_mounts


@click.command(epilog=examples("unmount", "unmount ~/Ocean"))
@click.argument("directory", metavar="[DIR]", required=False)
@pass_target
def unmount(target: CommandTarget, directory: str | None) -> None:
    """Unmount. The daemon goes on replicating.

    A service does not bring this mount back.
    """
    state = target.state(directory)
    state.require_volume()
    os.chdir("/")
    client = ControlClient(state.path)
    was_mounted = clear_dead_mounts(state) | (client.is_running() and client.call(Unmount()))
    remember_mount(state, None)
    remark("Unmounted." if was_mounted else "Nothing was mounted.")
