"""The `mount` command."""

import os
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.files import Adopted, AwaitAdoption
from oceanfs.api.mount_table import mounts, working_directory
from oceanfs.api.wording import counted, in_units
from oceanfs.ctl.folder_choice import folder_to_mount
from oceanfs.ctl.output import printable, remark, shell_word
from oceanfs.ctl.subcommands.import_ import outcome_counts, remark_on_outcomes
from oceanfs.ctl.subcommands.init import found_volume
from oceanfs.ctl.subcommands.stop import end_daemon
from oceanfs.ctl.target import CommandTarget, command_for, pass_target
from oceanfs.ctl.waiting import waiting
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.kept_mount import KeptMount, keep_mount, kept_mount
from oceanfs.statedir.launch import clear_dead_mounts, daemon_command, ensure_running
from oceanfs.statedir.mountpoint import is_own_mountpoint, own_mountpoint


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path, readable=False))
@click.option("--allow-other", is_flag=True, help="Let this machine's other users in, as permissions allow.")
@click.option("--read-only", is_flag=True, help="Refuse changes through this mount.")
@click.option("--strict", is_flag=True, help="Wait for the voters, so that lock files work across machines.")
@click.option("--foreground", is_flag=True, help="Run the daemon here, until it is interrupted or unmounted.")
@click.option("--adopt", is_flag=True, help="Move what is in DIR into the volume.")
@pass_target
def mount(
    target: CommandTarget,
    directory: Path,
    allow_other: bool,
    read_only: bool,
    strict: bool,
    foreground: bool,
    adopt: bool,
) -> None:
    """Mount the volume on DIR. Makes DIR, the volume and the daemon if need be.

    DIR finds its folder: the one that was last mounted there, or one that has been joined and not yet mounted. If
    there is none, and you have a folder mounted elsewhere, it offers to make another.

    With --adopt, the files in DIR are imported, and each is removed once the volume holds it. Files that were left
    in this device's own mountpoint are always taken in. After `oceanfs-ctl service install`, the mount comes back at
    boot with the same options.

    \b
    Examples:
      oceanfs-ctl mount ~/Ocean
      oceanfs-ctl --folder Work mount ~/Work
      oceanfs-ctl mount ~/Documents --adopt
      oceanfs-ctl mount /srv/ocean --allow-other --read-only
    """
    flags = {"--allow-other": allow_other, "--read-only": read_only, "--strict": strict, "--adopt": adopt}
    mountpoint = Path(os.path.realpath(directory.expanduser()))
    state = folder_to_mount(target, mountpoint, [*filter(flags.get, flags), *["--foreground"] * foreground])
    if state.parent is not None:
        own = own_mountpoint(state.top)
        raise OceanError(
            "A shared directory has no mount of its own, and shows in that of its parent; run "
            f"`{command_for(state.top)} mount {shell_word(str(own.path)) if own else 'DIR'}`."
        )
    wanted = KeptMount(str(mountpoint), allow_other, read_only, strict)
    is_inside = Path(working_directory() or "/").is_relative_to(mountpoint) and mountpoint not in state.mountpoints()
    own = own_mountpoint(state)
    if foreground or own is None or own.mount != wanted:  # otherwise the daemon replaces a dead mount with no gap
        clear_dead_mounts(state)
    if mountpoint not in state.mountpoints():
        adopt = _check(state, wanted, adopt)
    if not state.has_volume:
        if adopt:
            from oceanfs.commands.adoption.new_volume import check_before_founding

            check_before_founding(mountpoint, state.path)
        found_volume(state, None, None, with_service=not foreground)
    if foreground:
        flags["--adopt"] = adopt
        command = [*daemon_command(state), "--mount", str(mountpoint), *filter(flags.get, flags)]
        os.execv(command[0], command)
    _mount(state, wanted, adopt)
    os.statvfs(mountpoint)
    with waiting(state.path, "adopt", "The daemon goes on moving the files in; run this again to wait for it."):
        adopted = ControlClient(state.path).call(AwaitAdoption())
    remark(f"Mounted on {mountpoint}.")
    _report(adopted)
    if is_inside:
        remark(f"This shell is still in the directory beneath; run `cd {shell_word(os.environ.get('PWD', '.'))}`.")
    if adopt and (adopted.problem or adopted.skipped):
        sys.exit(1)


def _check(state: StateDirectory, wanted: KeptMount, adopt: bool) -> bool:
    """Refuses a mountpoint before anything is made. Returns whether to adopt it, which at a terminal it may ask."""
    from oceanfs.mount.preflight import NotEmpty, prepare_mountpoint

    if ControlClient(state.path).is_running() and state.mountpoints():
        return adopt  # The daemon says where it is mounted.
    mountpoint = Path(wanted.mountpoint)
    others = [each.mountpoint for each in mounts() if each.state != state.path]  # Its own may be just coming back.
    check = partial(prepare_mountpoint, mountpoint, state.path, others, allow_other=wanted.allow_other)
    try:
        check(may_cover=adopt or is_own_mountpoint(state, mountpoint))
    except NotEmpty:
        if not (sys.stdin.isatty() and sys.stderr.isatty()):
            raise
        check(may_cover=True)
        question = f"{mountpoint} is not empty. Move its files into the volume, and so to all its devices?"
        return click.confirm(printable(question), abort=True, err=True)
    return adopt


def _mount(state: StateDirectory, wanted: KeptMount, adopt: bool) -> None:
    client, last, was_started = ControlClient(state.path), None, False
    with suppress(OceanError, OSError):
        last = kept_mount(state)
    remember_mount(state, wanted)  # first, or a service would start by mounting the last one
    try:
        was_started = ensure_running(state)
        with waiting(state.path, "adopt", "Run this again to go on."):
            client.call(wanted.request(adopt=adopt))
    except OceanError:
        remember_mount(state, last)
        if was_started:
            end_daemon(client)
        raise


def _report(adopted: Adopted) -> None:
    if adopted.entries:
        remark(f"Moved {counted(adopted.entries, 'entry', 'entries')}, {in_units(adopted.bytes)}, into the volume.")
    remark_on_outcomes(adopted)
    if details := outcome_counts(adopted):
        remark(details)
    for each in adopted.staying:
        remark(f"In the volume, and for now also beneath the mount: {each.path} ({each.reason}).")
    for each in adopted.skipped:
        remark(f"Not taken in, and left beneath the mount: {each.path} ({each.reason}).")
    if adopted.problem is not None:
        remark(f"Files are still beneath the mount. {adopted.problem}")


def remember_mount(state: StateDirectory, mount: KeptMount | None) -> None:
    """Keeps the mount for the service, unless the disk is full or root would leave a file its owner cannot read."""
    with suppress(OSError):
        if mount is None or os.geteuid() == state.store.stat().st_uid:
            keep_mount(state, mount)
