"""Remembers which files were written under each lock, on any device. Nothing else says what a lock file is for."""

from collections.abc import Collection

from oceanfs.locking.messages import MAX_WRITTEN_FILES
from oceanfs.volume.inode import Ino

MAX_REMEMBERED = 32_768
"""Past this many files in all, the key that was written under longest ago is forgotten."""


class WrittenFiles:
    """For each key, the last files that were written while a program held a lock with that key."""

    def __init__(self) -> None:
        self._by_key: dict[bytes, dict[Ino, None]] = {}
        self._count = 0

    def add(self, keys: tuple[bytes, ...], inos: Collection[Ino]) -> None:
        for key in keys if inos else ():
            files = self._by_key[key] = self._by_key.pop(key, {})
            self._count -= len(files)
            for ino in inos:
                files[ino] = files.pop(ino, None)
            while len(files) > MAX_WRITTEN_FILES:
                del files[next(iter(files))]
            self._count += len(files)
        while self._count > MAX_REMEMBERED:
            self._count -= len(self._by_key.pop(next(iter(self._by_key))))

    def under(self, keys: tuple[bytes, ...]) -> dict[Ino, None]:
        """Returns the files in order, the latest last."""
        files: dict[Ino, None] = {}
        for key in keys:
            files |= self._by_key.get(key, {})
        return files
