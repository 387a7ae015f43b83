"""Starts a daemon in the background, and learns whether it came up."""

import os
import select
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress

from oceanfs.api.call import ControlClient
from oceanfs.api.mount_table import mounts
from oceanfs.errors import OceanError
from oceanfs.statedir import systemd
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.lock import InUse, locked_on_this_host
from oceanfs.statedir.mountpoint import BareDirectory, is_own_mountpoint
from oceanfs.statedir.supervision import dismiss_supervisor, open_supervisor
from oceanfs.statedir.systemd_unit import SystemdUnit, installed_unit

READY, BUSY = "ready", "busy "
HANDOVER_S = 10
STARTING_S = 60
"""How long a command waits for a daemon that another process is starting, which may have to rebuild the index."""
RETRY_S = 0.05


def daemon_command(state: StateDirectory) -> list[str]:
    return [sys.executable, "-P", "-m", "oceanfsd", "--state", str(state.path)]


def ensure_running(state: StateDirectory) -> bool:
    """Starts the daemon, through its service if it has one. Returns whether it had to be started."""
    state.require_volume()
    if ControlClient(state.path).is_running():
        return False
    if state.parent is not None:
        return ensure_running(state.top)
    state.require_writable_disk()
    if (unit := installed_unit(state)) is None:
        return start_detached(state)
    if _start_service(state, unit):
        return True
    if os.geteuid() != state.store.stat().st_uid:  # its files would shut the service out
        raise OceanError(f"This device's service is not running; start it with `{unit.spelled('start')}`.")
    was_started = start_detached(state)  # which also finds the reason, if no daemon can start
    if was_started:
        print(f"The daemon runs outside its service, until `{unit.spelled('start')}` takes over.", file=sys.stderr)
    return was_started


def _start_service(state: StateDirectory, unit: SystemdUnit) -> bool:
    deadline_s = time.monotonic() + HANDOVER_S
    with suppress(systemd.SystemdRefused):
        while time.monotonic() < deadline_s:
            systemd.systemctl(unit, "start", unit.name)
            if ControlClient(state.path).is_running():
                return True
            if not systemd.is_booted():  # as in a chroot, where systemctl ignores the request
                break
            time.sleep(RETRY_S)  # the last daemon is still ending, so to systemd the unit is active
    return False


def stop_service(unit: SystemdUnit) -> None:
    """Stops systemd from retrying a daemon that failed. One that is asked to end is not restarted anyway."""
    try:
        is_retrying = systemd.properties(unit, "ActiveState")["ActiveState"] == "activating"
    except systemd.SystemdRefused:  # no systemd is running
        return
    try:
        if is_retrying:
            systemd.systemctl(unit, "stop", unit.name)
    except systemd.SystemdRefused:
        raise OceanError(f"systemd is starting this device again; run `{unit.spelled('stop')}`.") from None


def start_detached(state: StateDirectory) -> bool:
    """Starts the daemon outside any service. Returns whether it had to be started."""
    client, deadline_s = ControlClient(state.path), time.monotonic() + STARTING_S
    while not client.is_running():
        answer = _spawn(state) or _spawn(state)  # no answer is a crash, after which the index is rebuilt
        if answer == READY:
            return True
        if not answer.startswith(BUSY) or time.monotonic() > deadline_s:  # busy: another is starting or stopping
            raise OceanError(answer.removeprefix(BUSY) or f"The daemon did not start; see {state.log_file}.")
    return False


def clear_dead_mounts(state: StateDirectory) -> bool:
    """Unmounts what a dead daemon left, so that the next does not mount there again. Returns whether there was any.

    A daemon that is starting sees to those itself, and its new mount must not be mistaken for one. So this waits until
    that daemon answers, or until none can start.
    """
    client, deadline_s = ControlClient(state.path), time.monotonic() + STARTING_S
    while not client.is_running():
        try:
            with locked_on_this_host(state.path):
                return detach_dead_mounts(state)
        except InUse:
            if time.monotonic() > deadline_s:
                raise
        except OSError:  # there is no state directory
            return detach_dead_mounts(state)
        time.sleep(RETRY_S)
    return False


def detach_dead_mounts(state: StateDirectory) -> bool:
    """Does the work of `clear_dead_mounts`, for a process that has locked the state directory."""
    from oceanfs.mount.preflight import clear_if_dead

    cleared = [path for path in reversed(state.mountpoints()) if clear_if_dead(path)]
    for path in cleared:
        with suppress(OSError):  # the daemon may have died in the moment that it had the directory writable
            if is_own_mountpoint(state, path) and path not in [each.mountpoint for each in mounts()]:
                with closing(BareDirectory(path)) as bare:
                    bare.protect()
    return bool(cleared)


def end_supervised(state: StateDirectory, end_daemon: Callable[[], object]) -> None:
    """Cancels all restarts, and waits for the supervisor to go. `end_daemon` ends a daemon, if one runs."""
    supervisor = open_supervisor(state)
    dismiss_supervisor(state)
    deadline_s = time.monotonic() + STARTING_S
    try:
        while True:
            end_daemon()
            if supervisor is None or select.select([supervisor], [], [], RETRY_S)[0]:
                return
            if time.monotonic() > deadline_s:
                raise OceanError(f"The daemon is still starting; see {state.log_file}, and try again.")
    finally:
        if supervisor is not None:
            os.close(supervisor)


def _spawn(state: StateDirectory) -> str:
    state.log_file.touch(0o600)  # it may name files
    reading, writing = os.pipe()
    with open(reading, "rb") as answers, open(writing, "wb") as theirs, state.log_file.open("ab") as log:
        # `setsid -f` in Python: the supervisor is nobody's child, and holds no terminal and no working directory.
        subprocess.run(
            [*daemon_command(state), "--detach", str(writing)],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=(writing,),
            start_new_session=True,
            cwd="/",
            check=False,
        )
        theirs.close()
        return os.fsdecode(answers.read())
