"""Remembers which files were written last, so that a lock can tell what was written while it was held."""

from itertools import takewhile

from oceanfs.volume.inode import Ino

MAX_FILES = 1024


class RecentWrites:
    """The files that were last written or renamed. `count` is a clock that each such change advances."""

    def __init__(self) -> None:
        self.count = 0
        self._written_at: dict[Ino, int] = {}
        """The latest is last."""

    def note(self, ino: Ino) -> None:
        self.count += 1
        if self._written_at.pop(ino, None) is None and len(self._written_at) >= MAX_FILES:
            del self._written_at[next(iter(self._written_at))]
        self._written_at[ino] = self.count

    def since(self, count: int) -> list[Ino]:
        """Lists the files that were written after the clock had this value, the latest last."""
        return list(takewhile(lambda ino: self._written_at[ino] > count, reversed(self._written_at)))[::-1]
