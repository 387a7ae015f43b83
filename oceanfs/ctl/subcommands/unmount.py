"""The `unmount` command."""

import os

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.lifecycle import Unmount
from oceanfs.ctl.each_folder import remark_if_nested
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import remark
from oceanfs.ctl.subcommands.mount import remember_mount
from oceanfs.ctl.target import CommandTarget, command_for, pass_target
from oceanfs.statedir.launch import clear_dead_mounts
from oceanfs.statedir.mountpoint import own_mountpoint, release_mountpoint


@click.command(epilog=examples("unmount", "unmount ~/Ocean --release"))
@click.argument("directory", metavar="[DIR]", required=False)
@click.option("--release", is_flag=True, help="Make DIR an ordinary, writable directory again.")
@pass_target
def unmount(target: CommandTarget, directory: str | None, release: bool) -> None:
    """Unmount. The daemon goes on replicating.

    A service does not bring this mount back. DIR stays read-only, so that nothing is saved there by mistake, until
    --release or a mount elsewhere.
    """
    state = target.require_volume(target.top(directory))
    remark_if_nested(target, "unmounts")
    os.chdir("/")
    client = ControlClient(state.path)
    was_mounted = clear_dead_mounts(state) | (client.is_running() and client.call(Unmount()))
    remember_mount(state, None)
    remark("Unmounted." if was_mounted else "Nothing was mounted.")
    if release:
        if (released := release_mountpoint(state)) is not None:
            remark(f"{released} is an ordinary directory again.")
    elif was_mounted and (own := own_mountpoint(state)) is not None:
        remark(f"{own.path} stays read-only; `{command_for(state)} unmount --release` makes it an ordinary directory.")
