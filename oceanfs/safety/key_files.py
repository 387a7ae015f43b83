"""Remembers the recovery keys that were exported onto this device's own disk, where they would be lost with it."""

import os
import weakref
from contextlib import suppress
from pathlib import Path

from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.disks.identity import DiskIdentity, Medium, Relation, relation
from oceanfs.keys.identity import DeviceId
from oceanfs.safety.locator import DiskLocator


class _FollowedFile:
    """A file that is held open, without access to its content, so that the kernel can say where it has been moved."""

    def __init__(self, path: Path) -> None:
        self._descriptor = os.open(path, os.O_PATH)
        weakref.finalize(self, os.close, self._descriptor)

    def path(self) -> Path | None:
        """Returns None once the file is deleted, which a move to another filesystem does too."""
        if not os.fstat(self._descriptor).st_nlink:
            return None
        return Path(os.readlink(f"/proc/self/fd/{self._descriptor}"))


class KeyFiles:
    """The files of those keys. One that has left its filesystem is taken to have been moved somewhere safe."""

    def __init__(self, own_disk: DiskIdentity, store: Store, locator: DiskLocator) -> None:
        self._own_disk, self._store, self._locator = own_disk, store, locator
        self._table = Table(store, "key-file", bytes)
        self._paths = {DeviceId(key): Path(os.fsdecode(self._table[key])) for key in self._table.keys_from()}
        self._followed: dict[DeviceId, _FollowedFile] = {}

    async def note_export(self, key: DeviceId, path: Path) -> bool:
        """Returns whether the file would be lost with this device's disk."""
        disk = await self._locator.disk_of(path) or DiskIdentity()
        is_at_risk = disk.medium is Medium.MEMORY or disk == self._own_disk
        if is_at_risk := is_at_risk or relation(disk, self._own_disk) is Relation.SAME:
            self._remember(key, path)
            self._follow(key, disk)
        return is_at_risk

    async def still_here(self) -> dict[DeviceId, Path]:
        found = {}
        for key in list(self._paths):
            self._note_move(key)
            if (disk := await self._locator.disk_of(path := self._paths[key])) is not None:
                found[key] = path
                self._follow(key, disk)
        return found

    def _remember(self, key: DeviceId, path: Path) -> None:
        self._paths[key] = path
        self._store.write([self._table.put(key, os.fsencode(path))])

    def _follow(self, key: DeviceId, disk: DiskIdentity) -> None:
        """Follows a file only on the store's own filesystem. It would keep any other from being unmounted."""
        if key not in self._followed and disk == self._own_disk:
            with suppress(OSError):
                if self._paths[key].stat().st_dev == self._store.directory.stat().st_dev:
                    self._followed[key] = _FollowedFile(self._paths[key])

    def _note_move(self, key: DeviceId) -> None:
        if key in self._followed:
            with suppress(OSError, DiskFull):
                if (path := self._followed[key].path()) is None:
                    del self._followed[key]
                elif path != self._paths[key]:
                    self._remember(key, path)
