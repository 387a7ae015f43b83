"""`oceanfsd` with traps in its mount. A test sets one by making a file of that name, and it springs once."""

import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from oceanfs.mount.extension import load_extension
from oceanfsd.main import main
from testkit.devices import Device, wait_for

BEFORE_READING = "before-reading"
"""Stops the process once it has heard of a request, and before it reads it. Any other trap is a handler's name."""


OVERTAKEN = "overtaken"
"""While this is set, each open or create waits until another device's change has been shown. It does not spring."""


class Sprung(Exception):
    pass


@contextmanager
def mounted_with_traps(device: Device) -> Iterator[Path]:
    """Yields the directory to set traps in."""
    (traps := device.home / "traps").mkdir()
    command = [sys.executable, "-m", "tests.posix.trapped_daemon", traps, "--state", device.state]
    with (
        (device.state / "daemon.log").open("ab") as log,
        subprocess.Popen(command, stderr=log, cwd=Path(__file__).parents[2]) as daemon,
    ):
        try:
            wait_for(device.client.is_running, "the daemon to start")
            device.mount()
            yield traps
        finally:
            daemon.kill()


def _lay(traps: Path) -> None:
    from oceanfs.mount.bursts import _RequestWaiter
    from oceanfs.mount.operations import Operations

    def springs(name: str) -> bool:
        try:
            (traps / name).unlink()
        except FileNotFoundError:
            return False
        return True

    def attribute(self: Operations, name: str) -> Any:
        """Raises inside the handler's own code, when it first reaches for anything."""
        if name.startswith("_") and springs(sys._getframe(1).f_code.co_name):
            raise Sprung
        return object.__getattribute__(self, name)

    async def wait_readable(self: _RequestWaiter, descriptor: int, wait: Any = _RequestWaiter.wait_readable) -> None:
        await wait(self, descriptor)
        if springs(BEFORE_READING):
            signal.raise_signal(signal.SIGSTOP)

    def overtaken(handler: Any) -> Any:
        async def handle(self: Operations, *arguments: Any) -> Any:
            view, trap = self._workspace.view, traps / OVERTAKEN
            steps = view.steps_made
            await self._workspace.changed.until(lambda: view.steps_made > steps or not trap.exists())
            return await handler(self, *arguments)

        return handle

    Operations.open, Operations.create = overtaken(Operations.open), overtaken(Operations.create)
    Operations.__getattribute__ = attribute
    _RequestWaiter.wait_readable = wait_readable


if __name__ == "__main__":
    load_extension()
    _lay(Path(sys.argv.pop(1)))
    main()
