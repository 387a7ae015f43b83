"""The `service` command."""

import os
import shlex
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.folder_names import named_states
from oceanfs.api.lifecycle import Unmount
from oceanfs.api.status import GetStatus
from oceanfs.ctl.each_folder import for_each_folder
from oceanfs.ctl.output import printable, remark
from oceanfs.ctl.subcommands.stop import end_daemon
from oceanfs.ctl.target import CommandTarget, command_for, pass_target
from oceanfs.errors import OceanError
from oceanfs.statedir import systemd
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.kept_mount import keep_mount, kept_mount, present_mount
from oceanfs.statedir.launch import start_detached
from oceanfs.statedir.selinux import refusal_of_system_unit
from oceanfs.statedir.service_units import register_unit, service_command, service_text, unregister_unit
from oceanfs.statedir.systemd_unit import SystemdUnit, installed_unit, unit_for

USER_MANAGER_S = 10


@click.group()
def service() -> None:
    """Have systemd run your folders, and bring their mounts back at boot.

    \b
    Examples:
      oceanfs-ctl service install           # on a laptop or desktop
      oceanfs-ctl service install --system  # on a server
      oceanfs-ctl service remove
    """


@service.command()
@click.option("--system", "is_system", is_flag=True, help="A system unit, run as the device's owner. Uses sudo.")
@click.option("--print", "only_print", is_flag=True, help="Print the unit, and change nothing.")
@pass_target
def install(target: CommandTarget, is_system: bool, only_print: bool) -> None:
    """Install, enable and start a systemd unit for each folder.

    The service takes over from a running daemon. It mounts what `oceanfs-ctl mount` last mounted, with the same
    options, unless `oceanfs-ctl unmount` has followed. Folders that you make or join later get a unit too. With
    --folder or --state, it is for that one alone.

    \b
    Examples:
      oceanfs-ctl mount ~/Ocean && oceanfs-ctl service install
      oceanfs-ctl join TOKEN && oceanfs-ctl service install --system
      oceanfs-ctl --state ~/work-volume service install --print
    """
    states = target.tops()
    target.require_volume(states[0])
    if only_print:
        units = [unit_for(state, is_system=is_system) for state in states]
        for state, unit in zip(states, units, strict=True):
            click.echo(f"# {printable(str(unit.file))}\n" * (len(states) > 1) + service_text(state, unit), nl=False)
        return
    os.chdir("/")
    for_each_folder(states, partial(_install, is_system=is_system))
    if not (is_system or systemd.lingers()):
        command = f"sudo loginctl enable-linger {systemd.user_name(os.getuid())}"
        remark(f"It stops when you log out. To have it run from boot to shutdown, run `{command}`.")


def _install(state: StateDirectory, *, is_system: bool) -> list[str]:
    unit, owner = unit_for(state, is_system=is_system), state.store.stat().st_uid
    command, text = service_command(state), service_text(state, unit)
    if not systemd.is_installed():
        raise OceanError(f"This machine has no systemd; have its own init system run `{shlex.join(command)}`.")
    _check_may_install(state, unit, owner)
    client = ControlClient(state.path)
    if owner == os.geteuid() and client.is_running() and (mount := present_mount(client)) is not None:
        keep_mount(state, mount)
    if not is_system and systemd.is_booted():
        _reach_user_manager(unit)
    old_text = unit.file.read_text(errors="replace") if unit.file.exists() else None
    try:
        register_unit(unit, text)
        outcome = _hand_over(state, unit, is_changed=text != old_text)
    except (OceanError, OSError):
        with suppress(OceanError, OSError):
            unregister_unit(unit) if old_text is None else register_unit(unit, old_text)
        raise
    return [f"Installed {unit.file}.", outcome, *_what_comes_back(state, unit)]


@service.command()
@pass_target
def remove(target: CommandTarget) -> None:
    """Remove the unit of each folder, and stop the daemons that they run.

    The volume and its files stay, and so does lingering. It works even if the state directory is gone.

    \b
    Example:
      oceanfs-ctl service remove && oceanfs-ctl mount ~/Ocean
    """
    named = map(StateDirectory, named_states().values() if target.is_for_all_folders() else ())
    states = [each for each in named if installed_unit(each) is not None] or [target.top()]
    os.chdir("/")
    for_each_folder(states, _remove)


def _remove(state: StateDirectory) -> list[str]:
    if (unit := installed_unit(state)) is None:
        return [f"No service is installed for {state.path}."]
    client = ControlClient(state.path)
    was_running = client.is_running()
    unregister_unit(unit)
    if not was_running or client.is_running():
        return [f"Removed {unit.file}."]
    advice = f"`oceanfs-ctl mount DIR` or `{command_for(state)} start` runs it without a service"
    return [f"Removed {unit.file}.", f"The daemon has stopped; {advice}."]


def _check_may_install(state: StateDirectory, unit: SystemdUnit, owner: int) -> None:
    if owner != os.geteuid() and not (unit.is_system and os.geteuid() == 0):
        name = systemd.user_name(owner)
        raise OceanError(f"{state.path} belongs to {name}; run this as {name}, or as root with --system.")
    if (other := installed_unit(state)) is not None and other.is_system != unit.is_system:
        raise OceanError(f"This device already has the service {other.file}; run `oceanfs-ctl service remove` first.")


def _reach_user_manager(unit: SystemdUnit) -> None:
    """Waits for the user's systemd. Enabling lingering also starts that, for a user who has not logged in."""
    if not systemd.lingers():
        with suppress(systemd.SystemdRefused):
            systemd.enable_lingering()
    deadline_s = time.monotonic() + USER_MANAGER_S * systemd.lingers()
    while True:
        try:
            systemd.properties(unit, "Id")
            return
        except systemd.SystemdRefused:
            if time.monotonic() > deadline_s:
                raise OceanError(
                    f"No systemd is running for this user; run `sudo loginctl enable-linger "
                    f"{systemd.user_name(os.getuid())}` and try again, or use --system."
                ) from None
        time.sleep(0.1)


def _hand_over(state: StateDirectory, unit: SystemdUnit, *, is_changed: bool) -> str:
    """Starts the service, and says how that went. If it does not start, the daemon it was to replace is put back."""
    if not systemd.is_booted():
        return "systemd is not running here, so nothing starts it until this machine boots with systemd."
    client, mount = ControlClient(state.path), None
    if was_running := client.is_running():
        if not is_changed and systemd.properties(unit, "MainPID")["MainPID"] == str(client.daemon_pid()):
            return "The service is running."
        mount = present_mount(client)
        try:
            client.call(Unmount())
        except OceanError:
            return (
                "The mount is in use, so the running daemon stays. The service takes over at the next boot, or when "
                "you close what uses the mount and run this again."
            )
        with suppress(OceanError):  # one in the foreground ends with its mount
            end_daemon(client)
    try:
        systemd.systemctl(unit, "restart", unit.name, may_sudo=True)
    except systemd.SystemdRefused:
        systemd.systemctl(unit, "stop", unit.name, may_sudo=True)
        if os.geteuid() == state.store.stat().st_uid:
            start_detached(state)  # if the fault is the device's own, this names it
            if mount is not None:
                mount.ask_of(client)
            if not was_running:
                end_daemon(client)
        if unit.is_system and (refusal := refusal_of_system_unit()) is not None:
            raise OceanError(f"The service did not start, so nothing is changed. {refusal}") from None
        journal = f"{'sudo journalctl --unit' if unit.is_system else 'journalctl --user-unit'} {unit.name}"
        raise OceanError(f"The service did not start, so nothing is changed; `{journal}` has the reason.") from None
    return "The service is running."


def _what_comes_back(state: StateDirectory, unit: SystemdUnit) -> Iterator[str]:
    client, when = ControlClient(state.path), "at boot" if unit.is_system or systemd.lingers() else "at login"
    if (mount := kept_mount(state)) is None:
        yield f"It starts {when}, and mounts nothing."
    else:
        yield f"It starts {when}, and mounts {mount.mountpoint}."
        if systemd.is_booted() and client.is_running() and client.call(GetStatus()).mountpoint is None:
            yield "That is not mounted now; `oceanfs-ctl doctor` says why."
