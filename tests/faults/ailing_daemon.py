"""`oceanfsd` with faults that a test switches on, each by making a file of that name in the device's home."""

import errno
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import trio

from oceanfs.upkeep.scrubber import Scrubber
from oceanfsd.main import main
from testkit.devices import Device, wait_for

FAILING_TASK, FAILING_DISK = "failing-task", "failing-disk"


@contextmanager
def ailing(device: Device) -> Iterator[None]:
    device.expected_errors += ["failed", "^Traceback"]
    command = [sys.executable, "-m", __name__, device.home, "--state", device.state]
    with (
        (device.state / "daemon.log").open("ab") as log,
        subprocess.Popen(command, stderr=log, cwd=Path(__file__).parents[2]) as daemon,
    ):
        try:
            wait_for(device.client.is_running, "the daemon to start")
            yield
        finally:
            daemon.kill()


def _lay(home: Path) -> None:
    sync = os.fdatasync

    def fdatasync(descriptor: int) -> None:
        if (home / FAILING_DISK).exists():
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        sync(descriptor)

    async def run(_: Scrubber) -> None:
        while not (home / FAILING_TASK).exists():  # noqa: ASYNC110
            await trio.sleep(0.05)
        raise KeyError("a bug")

    run.__qualname__ = Scrubber.run.__qualname__
    os.fdatasync, Scrubber.run = fdatasync, run


if __name__ == "__main__":
    _lay(Path(sys.argv.pop(1)))
    main()
