"""Asks things of systemd, through its own commands."""

import os
import pwd
import shutil
import subprocess
from pathlib import Path

from oceanfs.errors import OceanError
from oceanfs.statedir.systemd_unit import SystemdUnit

LINGERERS = Path("/var/lib/systemd/linger")
QUERY_S = 10


class SystemdRefused(OceanError):
    """One of systemd's commands failed, or could not be run."""

    def __init__(self, command: str, reason: str) -> None:
        super().__init__(f"`{command}` failed ({reason}); put that right and try again.")


def is_installed() -> bool:
    return shutil.which("systemctl") is not None


def is_booted() -> bool:
    return os.path.isdir("/run/systemd/system")


def user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


def systemctl(unit: SystemdUnit, *arguments: str, may_sudo: bool = False, timeout_s: float | None = None) -> str:
    command = ["systemctl", "--system" if unit.is_system else "--user", "--no-ask-password", *arguments]
    return run(command, as_root=may_sudo and unit.is_system, timeout_s=timeout_s)


def properties(unit: SystemdUnit, *names: str) -> dict[str, str]:
    lines = systemctl(unit, "show", f"--property={','.join(names)}", unit.name, timeout_s=QUERY_S).splitlines()
    return dict.fromkeys(names, "") | {name: value for name, _, value in (line.partition("=") for line in lines)}


def lingers() -> bool:
    """Whether this user's units run from boot, and not only while the user is logged in."""
    return os.path.exists(LINGERERS / user_name(os.getuid()))


def enable_lingering() -> None:
    run(["loginctl", "--no-ask-password", "enable-linger", user_name(os.getuid())])


def run(command: list[str], *, as_root: bool = False, stdin: str = "", timeout_s: float | None = None) -> str:
    """Runs a command and returns its output. With `as_root`, sudo asks for its password on the terminal."""
    command = ["sudo", *command] if as_root and os.geteuid() != 0 else command
    # `su`, `sudo -u` and cron leave this out, or leave another user's, and systemctl finds the user's systemd by it.
    env = dict(os.environ)
    if env.get("XDG_RUNTIME_DIR", "/run/user/").startswith("/run/user/"):
        env["XDG_RUNTIME_DIR"] = f"/run/user/{os.getuid()}"
    shown = " ".join(word for word in command if word != "--no-ask-password")
    try:
        result = subprocess.run(
            command, input=stdin.encode(), capture_output=True, env=env, timeout=timeout_s, check=False
        )
    except FileNotFoundError:
        raise SystemdRefused(shown, f"{command[0]} is not installed") from None
    except subprocess.TimeoutExpired:
        raise SystemdRefused(shown, f"no answer in {timeout_s} s") from None
    if result.returncode:
        reason = result.stderr.decode(errors="replace").strip().partition("\n")[0].rstrip(".")
        raise SystemdRefused(shown, reason or f"exit code {result.returncode}")
    return result.stdout.decode(errors="replace")
