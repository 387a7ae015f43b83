"""The systemd unit of a state directory: its name, its place and its text.

The name follows from the directory's path, so nothing in the directory records it, and a copy has no service.
"""

import os
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from oceanfs.statedir.directory import StateDirectory

SYSTEM_UNITS = Path("/etc/systemd/system")
NO_VOLUME_STATUS = 78
"""The daemon exits with this status, `EX_CONFIG`, when starting it again would not help."""
INHERITED = ("PATH", "PYTHONPATH", "OCEANFS_NO_MDNS", "OCEANFS_NO_PORT_MAPPING")
"""With the same PATH, resolvers and hooks find the same commands as before."""


@dataclass(frozen=True, slots=True)
class SystemdUnit:
    """A unit file, which is the system's or the user's."""

    file: Path
    is_system: bool

    @property
    def name(self) -> str:
        return self.file.name

    def spelled(self, verb: str) -> str:
        """Returns the systemctl command for this unit, as a person would type it."""
        return f"{'sudo systemctl' if self.is_system else 'systemctl --user'} {verb} {self.name}"


def unit_for(state: StateDirectory, *, is_system: bool) -> SystemdUnit:
    label = re.sub(r"[^A-Za-z0-9_]+", "_", state.path.name)[:32]
    name = f"oceanfs-{label}-{zlib.crc32(os.fsencode(state.path)):08x}.service"
    return SystemdUnit((SYSTEM_UNITS if is_system else _user_units()[0]) / name, is_system)


def installed_unit(state: StateDirectory) -> SystemdUnit | None:
    system = unit_for(state, is_system=True)
    units = [system, *(SystemdUnit(directory / system.name, False) for directory in _user_units())]
    return next((unit for unit in units if os.path.isfile(unit.file)), None)


def _user_units() -> list[Path]:
    """A shell and the user's systemd may disagree about XDG_CONFIG_HOME. Enabling then links one place to the other."""
    homes = os.environ.get("XDG_CONFIG_HOME", ""), os.path.expanduser("~/.config")
    return [Path(home, "systemd/user") for home in homes if os.path.isabs(home)] or [Path("/.config/systemd/user")]


def unit_text(state: StateDirectory, command: Sequence[str], environment: Mapping[str, str], owner: str | None) -> str:
    """Returns a unit, the system's if it has an `owner`. A sandbox would hide the mount and disarm fusermount3."""
    is_plain = _is_plain(str(state.path))
    program = command if _is_plain(command[0]) else ["/usr/bin/env", *command]  # systemd runs only plain names
    variables = {name: environment[name] for name in INHERITED if environment.get(name)}
    lines = [
        "# Written by `oceanfs-ctl service install`, which replaces it. Put your own changes in with `systemctl edit`.",
        "[Unit]",
        f"Description=OceanFS device in {_quoted(str(state.path))}",
        "StartLimitIntervalSec=0",
        *(["# At shutdown, the last writes are handed over first.", "After=network.target"] if owner else []),
        *([f"RequiresMountsFor={_quoted(str(state.path))}"] if owner and is_plain else []),
        "",
        "[Service]",
        "Type=notify",
        *([f"User={owner}"] if owner else []),
        *(f"Environment={_quoted(f'{name}={value}')}" for name, value in variables.items()),
        "# The colon keeps $ literal.",
        f"ExecStart={' '.join(map(_quoted, [':' + program[0], *program[1:]]))}",
        "SyslogIdentifier=oceanfsd",
        "Restart=on-failure",
        "RestartSec=5",
        f"RestartPreventExitStatus={NO_VOLUME_STATUS}",
        "# After a crash, a start may rebuild the index.",
        "TimeoutStartSec=1h",
        "TimeoutStopSec=2min",
        "# SIGTERM is for the daemon alone, which runs fusermount3 as it ends.",
        "KillMode=mixed",
        "",
        "[Install]",
        f"WantedBy={'multi-user.target' if owner else 'default.target'}",
    ]
    return "\n".join(lines) + "\n"


def relay_unit_text(command: Sequence[str], owner: str, descriptors: int) -> str:
    """Returns the system's unit for a relay, whose key exists already. It may write nothing."""
    program = command if _is_plain(command[0]) else ["/usr/bin/env", *command]
    lines = [
        "[Unit]",
        "Description=OceanFS relay",
        "Wants=network-online.target",
        "After=network-online.target",
        "StartLimitIntervalSec=0",
        "",
        "[Service]",
        f"User={owner}",
        f"ExecStart={' '.join(map(_quoted, [':' + program[0], *program[1:]]))}",
        "# It prints its address, which is a secret. `oceanfs-ctl relay --print-address` shows that.",
        "StandardOutput=null",
        "StandardError=journal",
        "SyslogIdentifier=oceanfs-relay",
        "Restart=always",
        "RestartSec=2",
        f"LimitNOFILE={descriptors}",
        "# This counts the kernel's buffers for its connections too.",
        "MemoryMax=75%",
        "NoNewPrivileges=yes",
        "PrivateDevices=yes",
        "ProtectSystem=strict",
        "ProtectHome=read-only",
        "",
        "[Install]",
        "WantedBy=multi-user.target",
    ]
    return "\n".join(lines) + "\n"


def _is_plain(text: str) -> bool:
    return text.isprintable() and not set(text) & set("\"'\\")


def _quoted(word: str) -> str:
    def escaped(character: str) -> str:
        return character if _is_plain(character) else "".join(f"\\x{byte:02x}" for byte in os.fsencode(character))

    return '"' + "".join(map(escaped, word)).replace("%", "%%") + '"'
