"""Says which process may restart the daemon, and lets a command take that right away.

An empty file in the state directory has that process's id in its name: making one is atomic, and needs no block of a
full disk. Whoever removes it has cancelled every restart, so no process need be sent a signal.
"""

import os
from contextlib import suppress
from pathlib import Path

from oceanfs.statedir.directory import StateDirectory
from oceanfs.syscalls import pidfd_open

_PREFIX = "supervisor-"


def supervisor_pid(state: StateDirectory) -> int | None:
    with suppress(OSError, ValueError):
        return next((int(mark.name.removeprefix(_PREFIX)) for mark in state.path.glob(f"{_PREFIX}*")), None)
    return None


def supervisor_mark(state: StateDirectory, pid: int) -> Path:
    return state.path / f"{_PREFIX}{pid}"


def appoint_supervisor(state: StateDirectory, pid: int) -> None:
    with suppress(OSError):  # the daemon must then do without
        supervisor_mark(state, pid).touch(0o600)


def dismiss_supervisor(state: StateDirectory) -> None:
    with suppress(OSError):
        for mark in list(state.path.glob(f"{_PREFIX}*")):
            mark.unlink(missing_ok=True)


def open_supervisor(state: StateDirectory) -> int | None:
    """Returns a pidfd of the supervisor, if one is running. After a reboot, its id may be any other process's."""
    with suppress(OSError):
        pid = supervisor_pid(state)
        if pid is not None and os.fsencode(state.path) in Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0"):
            return pidfd_open(pid)
    return None
