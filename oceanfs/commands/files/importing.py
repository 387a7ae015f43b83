"""The handler of `import`."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, replace
from itertools import accumulate, chain

import trio

from oceanfs.api.files import Imported, ImportTree
from oceanfs.api.mount_table import encode_path, volume_path
from oceanfs.blocks.space import RoomNeeded
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.importing.importer import ImportOptions
from oceanfs.commands.importing.report import ImportReport
from oceanfs.commands.importing.tree_import import TreeImport
from oceanfs.commands.nested_places import NestedPlace, places_in
from oceanfs.commands.nesting.shared_directories import SharedDirectories
from oceanfs.errors import OceanError
from oceanfs.volume.inode import Owner


@handles(ImportTree)
async def import_tree(context: Context, request: ImportTree) -> Imported:
    """What belongs in a shared directory goes to the folder that is nested there, and never into the hidden copy."""
    context.state.require_outside(request.source)
    request, parts = replace(request, path=volume_path(request.path)), []
    for place in _shared_places(context):
        if f"{request.path}/".startswith(f"{place.name}/"):
            inner = replace(request, path=request.path[len(place.name) + 1 :])
            return _with_part(Imported(0, 0, ()), await import_tree(_running(place), inner), place.name)
        below = place.name.removeprefix(prefix := request.path and f"{request.path}/")
        if place.name.startswith(prefix) and await trio.to_thread.run_sync(_has_directory, request.source, below):
            parts.append((place.name, _running(place), os.path.join(request.source, below)))
    imported = await _import_own(context, request, {source for _, _, source in parts})
    for name, nested, source in parts:
        imported = _with_part(imported, await import_tree(nested, replace(request, source=source, path="")), name)
    return imported


def _shared_places(context: Context) -> Iterator[NestedPlace]:
    covers = context.part(SharedDirectories).covers
    return (each for each in places_in(context) if each.path and covers(each.record))


def _running(place: NestedPlace) -> Context:
    if place.context is None:
        raise OceanError(f"{place.absence} Nothing was imported; see `oceanfs-ctl status`.")
    return place.context


def _has_directory(top: str, below: str) -> bool:
    """Whether an import of `top`, which follows no symlink, would come to a directory at that path in it."""
    steps = accumulate([top, *below.split("/")], os.path.join)
    with suppress(OSError):
        return all(stat.S_ISDIR(os.lstat(each).st_mode) for each in steps)
    return False


def _with_part(whole: Imported, part: Imported, root: str) -> Imported:
    def outer(path: str) -> str:
        return f"{root}/{path}" if path else root

    outcomes = (replace(each, path=outer(each.path), copy=each.copy and outer(each.copy)) for each in part.outcomes)
    part = replace(part, outcomes=tuple(outcomes))
    return Imported(*(getattr(whole, each.name) + getattr(part, each.name) for each in fields(Imported)))


async def _import_own(context: Context, request: ImportTree, left_out: set[str]) -> Imported:
    workspace = context.device.require_workspace()
    avoid = {os.fsencode(own): "it belongs to this volume" for own in context.state.own_places()}
    avoid |= dict.fromkeys(map(os.fsencode, left_out), "it is shared")
    options = ImportOptions(
        Owner(os.getuid(), os.getgid()), workspace.device_name, avoid, request.overwrite, request.dry_run
    )

    async def attempt() -> Imported:
        report = ImportReport(lists_added=request.dry_run)
        with context.device.collector.paused():
            await TreeImport(workspace, options, report).run(os.fsencode(request.source), encode_path(request.path))
        report.skipped = [each for each in report.skipped if each.path not in left_out]
        return report.result()

    try:
        return await attempt()
    except RoomNeeded:  # Nothing can be freed during an import, so room is made between two.
        if not await workspace.ask_for_room(await trio.to_thread.run_sync(_size_of, request.source)):
            raise
    return await attempt()


def _size_of(source: str) -> int:
    """Returns the room that a tree takes, with some to spare for the records of its files."""
    paths = (os.path.join(directory, name) for directory, _, names in os.walk(source) for name in names)
    size_bytes = 0
    for path in chain([source], paths):
        with suppress(OSError):
            size_bytes += os.lstat(path).st_blocks * 512
    return size_bytes + size_bytes // 16
