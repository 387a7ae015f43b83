"""init, mount, unmount, start, stop."""

import os
import select
from contextlib import suppress
from pathlib import Path

import click

from oceanfs.api.client import Client
from oceanfs.api.location import mounts
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import Target, pass_target
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.kept_mount import KeptMount, keep_mount, kept_mount
from oceanfs.statedir.launch import clear_dead_mounts, daemon_command, ensure_running, stop_service
from oceanfs.statedir.systemd_unit import installed_unit
from oceanfs.syscalls import pidfd_open

EXIT_WAIT_S = 10

name_option = click.option(
    "--name", metavar="DEVICE", help="What other members call this device. Default: its host name."
)
listen_option = click.option(
    "--listen", metavar="HOST:PORT", help="Where other members find it. Default: port 7411 on all addresses."
)


@click.command()
@name_option
@listen_option
@click.option(
    "--expect-voters", metavar="N", type=click.IntRange(1, 1000), help="The first N devices vote, and get 1/N each."
)
@click.option("--byzantine", is_flag=True, help="Survive one lying voter in four. Commits take more than two thirds.")
@pass_target
def init(target: Target, name: str | None, listen: str | None, expect_voters: int | None, byzantine: bool) -> None:
    """Make a volume, with this device as its admin.

    \b
    Examples:
      oceanfs-ctl init --name laptop
      oceanfs-ctl --state ~/work-volume init --listen 0.0.0.0:7412
    """
    _found(target.state(), name, listen, byzantine, expect_voters or 0)


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path, readable=False))
@click.option("--allow-other", is_flag=True, help="Let this machine's other users in, as permissions allow.")
@click.option("--read-only", is_flag=True, help="Refuse changes through this mount.")
@click.option("--strict", is_flag=True, help="Wait for the voters, so that lock files work across machines.")
@click.option("--foreground", is_flag=True, help="Run the daemon here, until it is interrupted or unmounted.")
@pass_target
def mount(target: Target, directory: Path, allow_other: bool, read_only: bool, strict: bool, foreground: bool) -> None:
    """Mount the volume on DIR. Makes DIR, the volume and the daemon if need be.

    After `oceanfs-ctl service install`, the mount comes back at boot with the same options.

    \b
    Examples:
      oceanfs-ctl mount ~/Ocean
      oceanfs-ctl mount /srv/ocean --allow-other --read-only
    """
    from oceanfs.mount.preflight import prepare_mountpoint

    state, mountpoint = target.state(), Path(os.path.realpath(directory.expanduser()))
    client = Client(state.path)
    clear_dead_mounts(state)
    if not client.is_running():
        prepare_mountpoint(mountpoint, state.path, _mounted(), allow_other=allow_other)
        if not state.has_volume:
            _found(state, None, None)
    if foreground:
        command = [*daemon_command(state), "--mount", str(mountpoint)]
        os.execv(
            command[0], command + ["--allow-other"] * allow_other + ["--read-only"] * read_only + ["--strict"] * strict
        )
    wanted, last, was_started = KeptMount(str(mountpoint), allow_other, read_only, strict), None, False
    with suppress(OceanError, OSError):
        last = kept_mount(state)
    _remember(state, wanted)  # first, or a service would start by mounting the last one
    try:
        was_started = ensure_running(state)
        wanted.ask_of(client)
    except OceanError:
        _remember(state, last)
        if was_started:
            client.stop()
        raise
    os.statvfs(mountpoint)
    remark(f"Mounted on {mountpoint}.")


@click.command()
@click.argument("directory", metavar="[DIR]", required=False)
@pass_target
def unmount(target: Target, directory: str | None) -> None:
    """Unmount. The daemon goes on replicating.

    A service does not bring this mount back.
    """
    state = target.state(directory)
    state.require_volume()
    os.chdir("/")
    client = Client(state.path)
    was_mounted = clear_dead_mounts(state) | (client.is_running() and client.unmount())
    _remember(state, None)
    remark("Unmounted." if was_mounted else "Nothing was mounted.")


@click.command()
@pass_target
def start(target: Target) -> None:
    """Run the daemon, with no mount.

    If the device has a service, this starts that, and so brings back its mount.
    """
    state = target.state()
    clear_dead_mounts(state)
    was_started = ensure_running(state)
    remark(
        "Started." if was_started else f"The daemon is already running, as process {Client(state.path).status().pid}."
    )


@click.command()
@pass_target
def stop(target: Target) -> None:
    """Save, unmount and end the daemon.

    A service stays stopped until the next boot, or the next command that needs the daemon.
    """
    state = target.state()
    os.chdir("/")
    client = Client(state.path)
    clear_dead_mounts(state)
    if was_running := client.is_running():
        end_daemon(client)
    else:
        state.require_volume()
    if (unit := installed_unit(state)) is not None:
        stop_service(unit)
    outcome = "Stopped." if was_running else "The daemon was not running."
    remark(outcome if unit is None else f"{outcome} Its service starts it again at boot.")


def end_daemon(client: Client) -> None:
    """Returns when the process has gone."""
    process = None
    with suppress(OSError):
        process = pidfd_open(client.status().pid)
    client.stop()
    if process is not None:
        select.select([process], [], [], EXIT_WAIT_S)


def _remember(state: StateDirectory, mount: KeptMount | None) -> None:
    """A full disk must not prevent a mount. Root must leave no file that the device's owner cannot read."""
    with suppress(OSError):
        if mount is None or os.geteuid() == state.store.stat().st_uid:
            keep_mount(state, mount)


def _found(
    state: StateDirectory, name: str | None, listen: str | None, byzantine: bool = False, voters: int = 0
) -> None:
    from oceanfs.statedir import enrolment

    name = enrolment.init(state, name, listen, byzantine=byzantine, expected_voters=voters)
    remark(f"Made a volume in {state.path}. This device is {name}.")


def _mounted() -> list[Path]:
    return [mounted.mountpoint for mounted in mounts()]


COMMANDS = (init, mount, unmount, start, stop)
