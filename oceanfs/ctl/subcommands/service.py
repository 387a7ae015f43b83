"""The `service` command."""

import os
import shlex
import time
from contextlib import suppress

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.lifecycle import Unmount
from oceanfs.api.status import GetStatus
from oceanfs.ctl.output import remark
from oceanfs.ctl.subcommands.stop import end_daemon
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError
from oceanfs.statedir import systemd
from oceanfs.statedir.directory import StateDirectory, make_durably, write_private
from oceanfs.statedir.kept_mount import keep_mount, kept_mount, present_mount
from oceanfs.statedir.launch import daemon_command, start_detached
from oceanfs.statedir.selinux import refusal_of_system_unit
from oceanfs.statedir.systemd_unit import SystemdUnit, installed_unit, unit_for, unit_text

USER_MANAGER_S = 10


@click.group()
def service() -> None:
    """Have systemd run this device, and bring its mount back at boot.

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
    """Install, enable and start this device's systemd unit.

    The service takes over from a running daemon. It mounts what `oceanfs-ctl mount` last mounted, with the same
    options, unless `oceanfs-ctl unmount` has followed. Each state directory has a unit of its own.

    \b
    Examples:
      oceanfs-ctl mount ~/Ocean && oceanfs-ctl service install
      oceanfs-ctl join TOKEN && oceanfs-ctl service install --system
      oceanfs-ctl --state ~/work-volume service install --print
    """
    state = target.state()
    state.require_volume()
    unit, owner = unit_for(state, is_system=is_system), state.store.stat().st_uid
    command = [*daemon_command(state), "--service"]
    text = unit_text(state, command, os.environ, systemd.user_name(owner) if is_system else None)
    if only_print:
        click.echo(text, nl=False)
        return
    if not systemd.is_installed():
        raise OceanError(f"This machine has no systemd; have its own init system run `{shlex.join(command)}`.")
    _check_may_install(state, unit, owner)
    os.chdir("/")
    client = ControlClient(state.path)
    if owner == os.geteuid() and client.is_running() and (mount := present_mount(client)) is not None:
        keep_mount(state, mount)
    if not is_system and systemd.is_booted():
        _reach_user_manager(unit)
    old_text = unit.file.read_text(errors="replace") if unit.file.exists() else None
    try:
        _register(unit, text)
        outcome = _hand_over(state, unit, is_changed=text != old_text)
    except (OceanError, OSError):
        with suppress(OceanError, OSError):
            _unregister(unit) if old_text is None else _register(unit, old_text)
        raise
    remark(f"Installed {unit.file}.")
    remark(outcome)
    _say_what_comes_back(state, unit)


@service.command()
@pass_target
def remove(target: CommandTarget) -> None:
    """Remove this device's unit, and stop the daemon if the unit runs it.

    The volume and its files stay, and so does lingering. It works even if the state directory is gone.

    \b
    Example:
      oceanfs-ctl service remove && oceanfs-ctl mount ~/Ocean
    """
    state = target.state()
    if (unit := installed_unit(state)) is None:
        remark(f"No service is installed for {state.path}.")
        return
    os.chdir("/")
    client = ControlClient(state.path)
    was_running = client.is_running()
    _unregister(unit)
    remark(f"Removed {unit.file}.")
    if was_running and not client.is_running():
        remark("The daemon has stopped; `oceanfs-ctl mount DIR` or `oceanfs-ctl start` runs it without a service.")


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


def _register(unit: SystemdUnit, text: str) -> None:
    if unit.is_system:
        systemd.run(["install", "-D", "-m", "644", "/dev/stdin", str(unit.file)], as_root=True, stdin=text)
    else:
        make_durably(unit.file.parent)
        write_private(unit.file, text.encode())
        unit.file.chmod(0o644)  # systemd complains of any other
    systemd.systemctl(unit, "enable", str(unit.file), may_sudo=True)  # this also reloads


def _unregister(unit: SystemdUnit) -> None:
    file, is_live = unit.file.resolve(), False
    with suppress(systemd.SystemdRefused):
        is_live = systemd.properties(unit, "LoadState")["LoadState"] == "loaded"
    if is_live:
        systemd.systemctl(unit, "stop", unit.name, may_sudo=True)
    with suppress(systemd.SystemdRefused):  # with no systemd to ask, the links are deleted below
        systemd.systemctl(unit, "disable", unit.name, may_sudo=True)
    files = {unit.file, file, *unit.file.parent.glob(f"*.wants/{unit.name}")}
    systemd.run(["rm", "-f", "--", *map(str, files)], as_root=unit.is_system)
    for arguments in (("daemon-reload",), ("reset-failed", unit.name)) if is_live else ():
        with suppress(systemd.SystemdRefused):
            systemd.systemctl(unit, *arguments, may_sudo=True)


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


def _say_what_comes_back(state: StateDirectory, unit: SystemdUnit) -> None:
    client, starts_at_boot = ControlClient(state.path), unit.is_system or systemd.lingers()
    when = "at boot" if starts_at_boot else "at login"
    if (mount := kept_mount(state)) is None:
        remark(f"It starts {when}, and mounts nothing.")
    else:
        remark(f"It starts {when}, and mounts {mount.mountpoint}.")
        if systemd.is_booted() and client.is_running() and client.call(GetStatus()).mountpoint is None:
            remark("That is not mounted now; `oceanfs-ctl doctor` says why.")
    if not starts_at_boot:
        command = f"sudo loginctl enable-linger {systemd.user_name(os.getuid())}"
        remark(f"It stops when you log out. To have it run from boot to shutdown, run `{command}`.")
