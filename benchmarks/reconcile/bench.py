"""What every case is given: sizes, and a place that is emptied after it."""

import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from testkit.devices import Fleet


@dataclass(frozen=True, slots=True)
class Bench:
    directory: Path
    scale: float
    rounds: int

    def scaled(self, size: int, least: int = 1) -> int:
        return max(round(size * self.scale), least)

    @contextmanager
    def place(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self.directory) as directory:
            yield Path(directory)

    @contextmanager
    def fleet(self) -> Iterator[Fleet]:
        """While its daemons run they probe each other, so nothing else may be measured."""
        with self.place() as directory, closing(Fleet(directory)) as fleet:
            yield fleet
            complaints = "".join(device.complaints() for device in fleet.devices)
            assert not complaints, complaints
