"""Remembers the recovery keys that were exported onto this device's own disk, where they would be lost with it."""

import os
from pathlib import Path

from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.disks.identity import DiskIdentity, Medium, Relation, relation
from oceanfs.keys.identity import DeviceId
from oceanfs.safety.locator import DiskLocator


class KeyFiles:
    """The files of those keys. One that is no longer at its path is taken to have been moved somewhere safe."""

    def __init__(self, own_disk: DiskIdentity, store: Store, locator: DiskLocator) -> None:
        self._own_disk, self._store, self._locator = own_disk, store, locator
        self._table = Table(store, "key-file", bytes)
        self._paths = {DeviceId(key): Path(os.fsdecode(self._table[key])) for key in self._table.keys_from()}

    async def note_export(self, key: DeviceId, path: Path) -> bool:
        """Returns whether the file would be lost with this device's disk."""
        disk = await self._locator.disk_of(path) or DiskIdentity()
        is_at_risk = disk.medium is Medium.MEMORY or disk == self._own_disk
        if is_at_risk := is_at_risk or relation(disk, self._own_disk) is Relation.SAME:
            self._store.write([self._table.put(key, os.fsencode(path))])
            self._paths[key] = path
        return is_at_risk

    async def still_here(self) -> dict[DeviceId, Path]:
        return {key: path for key, path in list(self._paths.items()) if await self._locator.disk_of(path) is not None}
