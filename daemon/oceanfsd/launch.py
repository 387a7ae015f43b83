"""Starts a daemon in the background, and learns whether it came up."""

import os
import subprocess
import sys
import time

from oceanfs.api.client import Client
from oceanfs.api.location import mounts
from oceanfs.errors import OceanError
from oceanfsd.state import StateDirectory

READY, BUSY = "ready", "busy "
HANDOVER_S = 10


def daemon_command(state: StateDirectory) -> list[str]:
    return [sys.executable, "-P", "-m", "oceanfsd", "--state", str(state.path)]


def ensure_running(state: StateDirectory) -> bool:
    """Returns whether it had to be started."""
    state.require_volume()
    client, deadline_s = Client(state.path), time.monotonic() + HANDOVER_S
    while not client.is_running():
        answer = _spawn(state) or _spawn(state)  # no answer is a crash, after which the index is rebuilt
        if answer == READY:
            return True
        if not answer.startswith(BUSY) or time.monotonic() > deadline_s:  # busy: another is starting or stopping
            raise OceanError(answer.removeprefix(BUSY) or f"The daemon did not start; see {state.log_file}.")
    return False


def clear_dead_mounts(state: StateDirectory) -> bool:
    """There can be one while a daemon runs, since most commands start a daemon if they find none."""
    from oceanfs.mount.preflight import clear_if_dead

    return bool([each for each in mounts() if each.state == state.path and clear_if_dead(each.mountpoint)])


def _spawn(state: StateDirectory) -> str:
    state.log_file.touch(0o600)  # it may name files
    reading, writing = os.pipe()
    with open(reading, "rb") as answers, open(writing, "wb") as theirs, state.log_file.open("ab") as log:
        # `setsid -f` in Python: the daemon is nobody's child, and holds no terminal and no working directory.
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
