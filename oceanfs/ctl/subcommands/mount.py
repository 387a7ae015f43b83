"""The `mount` command."""

import os
from contextlib import suppress
from pathlib import Path

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.lifecycle import Stop
from oceanfs.api.mount_table import mounts
from oceanfs.ctl.output import remark
from oceanfs.ctl.subcommands.init import found_volume
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.kept_mount import KeptMount, keep_mount, kept_mount
from oceanfs.statedir.launch import clear_dead_mounts, daemon_command, ensure_running


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path, readable=False))
@click.option("--allow-other", is_flag=True, help="Let this machine's other users in, as permissions allow.")
@click.option("--read-only", is_flag=True, help="Refuse changes through this mount.")
@click.option("--strict", is_flag=True, help="Wait for the voters, so that lock files work across machines.")
@click.option("--foreground", is_flag=True, help="Run the daemon here, until it is interrupted or unmounted.")
@pass_target
def mount(
    target: CommandTarget, directory: Path, allow_other: bool, read_only: bool, strict: bool, foreground: bool
) -> None:
    """Mount the volume on DIR. Makes DIR, the volume and the daemon if need be.

    After `oceanfs-ctl service install`, the mount comes back at boot with the same options.

    \b
    Examples:
      oceanfs-ctl mount ~/Ocean
      oceanfs-ctl mount /srv/ocean --allow-other --read-only
    """
    from oceanfs.mount.preflight import prepare_mountpoint

    state, mountpoint = target.state(), Path(os.path.realpath(directory.expanduser()))
    client = ControlClient(state.path)
    clear_dead_mounts(state)
    if not client.is_running():
        prepare_mountpoint(mountpoint, state.path, _mounted(), allow_other=allow_other)
        if not state.has_volume:
            found_volume(state, None, None)
    if foreground:
        command = [*daemon_command(state), "--mount", str(mountpoint)]
        os.execv(
            command[0], command + ["--allow-other"] * allow_other + ["--read-only"] * read_only + ["--strict"] * strict
        )
    wanted, last, was_started = KeptMount(str(mountpoint), allow_other, read_only, strict), None, False
    with suppress(OceanError, OSError):
        last = kept_mount(state)
    remember_mount(state, wanted)  # first, or a service would start by mounting the last one
    try:
        was_started = ensure_running(state)
        wanted.ask_of(client)
    except OceanError:
        remember_mount(state, last)
        if was_started:
            client.call(Stop())
        raise
    os.statvfs(mountpoint)
    remark(f"Mounted on {mountpoint}.")


def remember_mount(state: StateDirectory, mount: KeptMount | None) -> None:
    """Keeps the mount for the service, unless the disk is full or root would leave a file its owner cannot read."""
    with suppress(OSError):
        if mount is None or os.geteuid() == state.store.stat().st_uid:
            keep_mount(state, mount)


def _mounted() -> list[Path]:
    return [mounted.mountpoint for mounted in mounts()]
