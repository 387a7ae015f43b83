"""Puts a state directory's unit in place and enables it, or takes it away."""

import os
from contextlib import suppress

from oceanfs.statedir import systemd
from oceanfs.statedir.directory import StateDirectory, make_durably, write_private
from oceanfs.statedir.launch import daemon_command
from oceanfs.statedir.systemd_unit import SystemdUnit, unit_text


def service_command(state: StateDirectory) -> list[str]:
    return [*daemon_command(state), "--service"]


def service_text(state: StateDirectory, unit: SystemdUnit) -> str:
    owner = systemd.user_name(state.store.stat().st_uid) if unit.is_system else None
    return unit_text(state, service_command(state), os.environ, owner)


def register_unit(unit: SystemdUnit, text: str) -> None:
    if unit.is_system:
        systemd.run(["install", "-D", "-m", "644", "/dev/stdin", str(unit.file)], as_root=True, stdin=text)
    else:
        make_durably(unit.file.parent)
        write_private(unit.file, text.encode())
        unit.file.chmod(0o644)  # systemd complains of any other
    systemd.systemctl(unit, "enable", str(unit.file), may_sudo=True)  # this also reloads


def unregister_unit(unit: SystemdUnit) -> None:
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
