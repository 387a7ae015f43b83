"""The calls that copy trees in and out, and those about conflicts."""

import os

from oceanfs.api.location import volume_path
from oceanfs.api.results import Conflict, Copied, Skipped
from oceanfs.merge.conflicts import open_conflicts
from oceanfs.replica.device import Device
from oceanfs.replica.editing import importing
from oceanfs.replica.editing.exporting import export_tree
from oceanfs.replica.editing.resolving import resolve
from oceanfs.volume.inode import Owner
from oceanfsd.control import call
from oceanfsd.state import StateDirectory


def path_bytes(path: str) -> bytes:
    return os.fsencode(volume_path(path))


class TreeCalls:
    def __init__(self, state: StateDirectory, device: Device) -> None:
        self._state, self._device = state, device
        self._owner = Owner(os.getuid(), os.getgid())

    @call
    async def import_tree(self, source: str, path: str) -> Copied:
        self._state.require_outside(source)
        avoid = {os.fsencode(own) for own in (self._state.path, *self._state.mountpoints())}
        folder, host_path = self._device.readable(), os.fsencode(source)
        with self._device.collector.held_off():
            return _report(await importing.import_tree(folder, host_path, path_bytes(path), self._owner, avoid))

    @call
    async def export_tree(self, path: str, destination: str, when: str | None) -> Copied:
        self._state.require_outside(destination)
        folder, host_path = self._device.readable(), os.fsencode(destination)
        with self._device.collector.held_off():
            return _report(await export_tree(folder, path_bytes(path), when, host_path, self._owner))

    @call
    async def conflicts(self) -> tuple[Conflict, ...]:
        folder = self._device.readable()
        found = await folder.fetcher.retrying(open_conflicts, folder.working.layers.shared)
        return tuple(
            Conflict(
                os.fsdecode(each.path),
                os.fsdecode(each.copy_path) if each.copy_path else None,
                each.device,
                each.is_incomplete,
                each.is_ignored,
            )
            for each in found
        )

    @call
    async def resolve(self, paths: tuple[str, ...], keep_copy: bool) -> int:
        with self._device.collector.held_off():
            return await resolve(self._device.readable(), [path_bytes(path) for path in paths], keep_copy=keep_copy)


def _report(copied: importing.Copied) -> Copied:
    skipped = tuple(Skipped(os.fsdecode(each.path), each.reason) for each in copied.skipped)
    return Copied(copied.entries, copied.size_bytes, skipped, copied.ignored)
