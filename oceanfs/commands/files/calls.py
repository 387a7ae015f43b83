"""The calls that copy trees in and out, and those about conflicts."""

import os

from oceanfs.api.location import volume_path
from oceanfs.api.results import Conflict, Copied, Imported, ImportedPath, Skipped
from oceanfs.commands.control import call
from oceanfs.commands.files import host_tree
from oceanfs.commands.files.exporting import export_tree
from oceanfs.commands.files.import_report import ImportAction
from oceanfs.commands.files.importer import Options
from oceanfs.commands.files.importing import import_tree
from oceanfs.commands.files.resolving import resolve
from oceanfs.device import Device
from oceanfs.merge.conflicts import open_conflicts
from oceanfs.statedir.directory import StateDirectory
from oceanfs.volume.inode import Owner


def path_bytes(path: str) -> bytes:
    return os.fsencode(volume_path(path))


class TreeCalls:
    def __init__(self, state: StateDirectory, device: Device) -> None:
        self._state, self._device = state, device
        self._owner = Owner(os.getuid(), os.getgid())

    @call
    async def import_tree(self, source: str, path: str, overwrite: bool, dry_run: bool) -> Imported:
        self._state.require_outside(source)
        avoid = {os.fsencode(own) for own in (self._state.path, *self._state.mountpoints())}
        workspace, host_path = self._device.readable(), os.fsencode(source)
        options = Options(self._owner, workspace.device_name, avoid, overwrite, dry_run)
        with self._device.collector.paused():
            found = await import_tree(workspace, host_path, path_bytes(path), options)
        counts = found.counts
        outcomes = tuple(
            ImportedPath(os.fsdecode(each.path), each.action.value, os.fsdecode(each.copy) if each.copy else None)
            for each in found.outcomes
        )
        return Imported(
            found.entries,
            found.size_bytes,
            _skipped(found.skipped),
            counts[ImportAction.IGNORED],
            counts[ImportAction.UNCHANGED],
            counts[ImportAction.REPLACED],
            counts[ImportAction.NEWER] + counts[ImportAction.OLDER],
            outcomes,
        )

    @call
    async def export_tree(self, path: str, destination: str, when: str | None) -> Copied:
        self._state.require_outside(destination)
        workspace, host_path = self._device.readable(), os.fsencode(destination)
        with self._device.collector.paused():
            found = await export_tree(workspace, path_bytes(path), when, host_path, self._owner)
        return Copied(found.entries, found.size_bytes, _skipped(found.skipped), found.ignored)

    @call
    async def conflicts(self) -> tuple[Conflict, ...]:
        workspace = self._device.readable()
        found = await workspace.fetcher.retrying(open_conflicts, workspace.working.layers.shared)
        return tuple(
            Conflict(
                os.fsdecode(each.path or b"."),
                os.fsdecode(each.copy_path) if each.copy_path else None,
                each.device,
                each.is_incomplete,
                each.is_ignored,
                os.fsdecode(each.other_path) or None,
                None if each.advice is None else each.advice.summary,
                None if each.advice is None else each.advice.command,
            )
            for each in found
        )

    @call
    async def resolve(self, paths: tuple[str, ...], keep_copy: bool) -> int:
        with self._device.collector.paused():
            return await resolve(self._device.readable(), [path_bytes(path) for path in paths], keep_copy=keep_copy)


def _skipped(found: list[host_tree.SkippedPath]) -> tuple[Skipped, ...]:
    return tuple(Skipped(os.fsdecode(each.path), each.reason) for each in found)
