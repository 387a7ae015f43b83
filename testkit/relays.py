"""A real `oceanfs-ctl relay` for tests and benchmarks."""

import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

from testkit.devices import CTL, PATIENCE_S


class RelayProcess:
    """A relay with its key in `state`. `spawn` says where it runs, and by default that is here."""

    def __init__(self, state: Path, *options: str, spawn: Callable[..., Any] | None = None) -> None:
        self._command, self._spawn = (CTL, "--state", str(state), "relay", *options), spawn
        self.start()

    def start(self) -> None:
        streams: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.process: subprocess.Popen[str] = (
            subprocess.Popen(self._command, **streams)
            if self._spawn is None
            else self._spawn(*self._command, **streams)
        )
        assert self.process.stdout is not None
        self.address = self.process.stdout.readline().removesuffix("\n")
        assert self.address, self.stop()

    def stop(self) -> str:
        """Returns all that it has printed besides its address."""
        self.process.terminate()
        return "".join(self.process.communicate(timeout=PATIENCE_S))

    def close(self) -> None:
        if self.process.returncode is None:
            self.stop()
