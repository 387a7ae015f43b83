"""`oceanfsd`, killed or held up at a chosen step of moving in. Its updates are very small, to have more steps."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from oceanfsd.main import main
from testkit.devices import Device, wait_for

COPYING, REMOVING = "copying", "removing"
"""A daemon waits in that stage for as long as the file `gate` exists in its device's home."""


@contextmanager
def interrupted(device: Device, where: int | str) -> Iterator[subprocess.Popen[bytes]]:
    """Runs a daemon that is killed just before the step with this number, or that waits in this stage."""
    (device.home / "gate").touch()
    command = [sys.executable, "-m", __name__, str(where), device.home / "gate", "--state", device.state]
    with (
        (device.state / "daemon.log").open("ab") as log,
        subprocess.Popen(command, stderr=log, cwd=Path(__file__).parents[2]) as daemon,
    ):
        try:
            wait_for(lambda: daemon.poll() is not None or device.client.is_running(), "the daemon to start")
            yield daemon
        finally:
            daemon.kill()


def wait_at_gate(device: Device) -> None:
    wait_for((device.home / "gate").read_text, "the daemon to reach its gate")


def _before(owner: Any, name: str, action: Callable[[], None]) -> None:
    original = getattr(owner, name)

    def wrapped(*arguments: Any, **options: Any) -> Any:
        action()
        return original(*arguments, **options)

    setattr(owner, name, wrapped)


def _lay(where: str, gate: Path) -> None:
    from oceanfs.commands import daemon_mount
    from oceanfs.commands.adoption import adoption, receipts, removal
    from oceanfs.commands.importing import tree_import
    from oceanfs.statedir.mountpoint import BareDirectory
    from oceanfs.volume.working import WorkingCopy
    from oceanfs.workspace.publisher import Publisher

    steps = count(1)

    def step() -> None:
        if next(steps) == int(where):
            os.kill(os.getpid(), signal.SIGKILL)

    def wait() -> None:
        if gate.exists():
            gate.write_text("reached")
        while gate.exists():
            time.sleep(0.01)

    if not where.isdigit():
        _before(*{COPYING: (tree_import, "_next_step"), REMOVING: (removal, "_digest_of")}[where], wait)
        return
    tree_import.UPDATE_KEYS, tree_import.STEP_PIECES = 8, 5
    for owner, names in (
        (daemon_mount, ["record_mountpoint"]),
        (BareDirectory, ["writable", "protect"]),
        (Publisher, ["submit"]),
        (WorkingCopy, ["save"]),
        (receipts.Receipts, ["change"]),
        (os, ["unlink", "rmdir", "rename", "chmod"]),
        (adoption, ["finish_moving_in"]),
    ):
        for name in names:
            _before(owner, name, step)


if __name__ == "__main__":
    _lay(sys.argv.pop(1), Path(sys.argv.pop(1)))
    main()
