"""Derives the names and numbers of conflict copies from the update being merged, so that all devices agree on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from blake3 import blake3

from oceanfs.volume.conflict import conflict_name
from oceanfs.volume.inode import Ino, spread_number


@dataclass(frozen=True, slots=True)
class Origin:
    """The update that is being merged, and the name of the device that wrote it."""

    device: str
    update: bytes

    def copy_names(self, name: bytes) -> Iterator[bytes]:
        """Yields the names for a conflict copy, to be tried in turn."""
        for attempt in count(1):
            yield conflict_name(name, self.device, self.update.hex()[:8] + (f"-{attempt}" if attempt > 1 else ""))

    def copy_numbers(self, original: Ino) -> Iterator[Ino]:
        for attempt in count():
            yield spread_number(blake3(self.update + original.to_bytes(8) + attempt.to_bytes(8)).digest())
