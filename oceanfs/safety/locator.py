"""Finds the disk that holds a path, without ever holding up the daemon for a filesystem that hangs."""

import os
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import trio

from oceanfs.disks.identity import DiskIdentity
from oceanfs.disks.probe import identify_directory

PATIENCE_S = 2


class DiskLocator:
    """Looks at a path each time that it is asked, and follows it to its disks again only if it is another file now."""

    def __init__(self) -> None:
        self._known: dict[Path, tuple[os.stat_result, DiskIdentity]] = {}
        self._threads: defaultdict[Path, trio.CapacityLimiter] = defaultdict(lambda: trio.CapacityLimiter(1))

    async def disk_of(self, path: Path) -> DiskIdentity | None:
        """Returns None if there is nothing at the path, and an unknown disk if looking fails or takes too long."""
        with trio.move_on_after(PATIENCE_S), suppress(OSError):
            return await trio.to_thread.run_sync(self._look, path, abandon_on_cancel=True, limiter=self._threads[path])
        return DiskIdentity()

    def _look(self, path: Path) -> DiskIdentity | None:
        try:
            found = path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        if path not in self._known or not os.path.samestat(self._known[path][0], found):
            self._known[path] = found, identify_directory(path)
        return self._known[path][1]
