"""What a benchmark is given: its sizes, and scratch directories and devices that are removed after it."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from testkit.devices import Device, Fleet


@dataclass(frozen=True, slots=True)
class Bench:
    """The settings of one run: where it may write, how much it scales its sizes, and how often it repeats a timing."""

    directory: Path
    scale: float = 1
    rounds: int = 1

    def scaled(self, size: int, least: int = 1) -> int:
        return max(round(size * self.scale), least)

    @contextmanager
    def place(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="oceanfs-", dir=self.directory) as directory:
            yield Path(directory)

    @contextmanager
    def fleet(self) -> Iterator[Fleet]:
        """While its daemons run they probe each other, so nothing else may be measured."""
        with self.place() as directory, closing(Fleet(directory)) as fleet:
            yield fleet
            if complaints := "".join(device.complaints() for device in fleet.devices):
                sys.exit(complaints)


def state_bytes(device: Device) -> int:
    """As `du` counts. The reserve is left out: it is there only while the disk is short of space."""
    paths = [path for path in device.state.rglob("*") if path != device.state / "store/reserve"]
    return sum(path.lstat().st_blocks * 512 for path in [device.state, *paths])
