"""`import`: copies a tree of this machine into the volume, with its links, holes, times, owners and xattrs.

The shared paths go first, as updates. Then each ignored path goes to the local tree, as it would through the mount.
"""

import os
import stat
import time
from collections.abc import Awaitable, Callable, Iterator
from functools import partial

import trio

from oceanfs.api.files import Imported, ImportTree, Skipped
from oceanfs.api.mount_table import encode_path
from oceanfs.commands.files.host_tree import FileData, Piece, read_tree
from oceanfs.commands.files.import_clashes import ImportTarget, LocalTarget
from oceanfs.commands.files.import_report import ImportAction, ImportReport
from oceanfs.commands.files.importer import IgnoreFilter, Importer, ImportOptions, ImportPlace
from oceanfs.commands.handlers import Context, handles
from oceanfs.errors import OceanError
from oceanfs.volume.files import Files
from oceanfs.volume.inode import ROOT, FsError, Owner
from oceanfs.volume.layers import Layers
from oceanfs.volume.names import Names, check_name
from oceanfs.workspace.command_edit import CommandEdit
from oceanfs.workspace.workspace import Workspace

STEP_PIECES, STEP_BYTES = 128, 2 << 20
UPDATE_KEYS, UPDATE_BYTES = 20_000, 128 << 20

_Do = Callable[[Callable[[], None]], Awaitable[None]]
"""Runs a step, and runs it again after fetching any block that it lacked."""


@handles(ImportTree)
async def import_tree(context: Context, request: ImportTree) -> Imported:
    state, workspace = context.state, context.device.require_workspace()
    state.require_outside(request.source)
    avoid = {os.fsencode(own) for own in (state.path, *state.mountpoints())}
    options = ImportOptions(
        Owner(os.getuid(), os.getgid()), workspace.device_name, avoid, request.overwrite, request.dry_run
    )
    with context.device.collector.paused():
        return await _import(workspace, os.fsencode(request.source), encode_path(request.path), options)


async def _import(workspace: Workspace, source: bytes, path: bytes, options: ImportOptions) -> Imported:
    """Makes `path` a copy of `source`. What is there already stays.

    A file given with a directory's path goes into that directory.
    """
    is_directory = stat.S_ISDIR((await trio.to_thread.run_sync(os.lstat, source)).st_mode)
    edit, report = (
        await workspace.fetcher.retrying(CommandEdit, workspace),
        ImportReport(lists_added=options.is_dry_run),
    )
    layers = await workspace.fetcher.retrying(_layers_with, workspace, edit)
    if not is_directory and await edit.do(_is_directory, layers, path):
        path = os.path.join(path, os.path.basename(source))
    place = ImportPlace(source, path, ROOT, _names_in(path))
    ignores = IgnoreFilter(layers, workspace.working.names)
    importer = Importer(ImportTarget(edit.records, workspace.working.numbers), options, report, ignores)
    published_bytes = 0

    async def publish_if_large() -> None:
        nonlocal published_bytes
        is_large = len(edit.records.draft) >= UPDATE_KEYS or report.size_bytes - published_bytes >= UPDATE_BYTES
        if is_large and not (options.is_dry_run or importer.is_staging):
            await edit.publish()
            published_bytes = report.size_bytes

    await _copy(workspace, importer, place, edit.do, publish_if_large)
    if not options.is_dry_run:
        await edit.publish()
    for each in importer.ignored:
        await _import_ignored(workspace, each, layers if options.is_dry_run else None, options, report)
    if not options.is_dry_run:
        for index in importer.indexes:
            await workspace.fetcher.retrying(workspace.working.names.note_new_name, index, time.time_ns())
        await workspace.local_tree.settle()
        await workspace.publisher.make_durable()
    return report.result()


async def _import_ignored(
    workspace: Workspace, place: ImportPlace, trial: Layers | None, options: ImportOptions, report: ImportReport
) -> None:
    """A dry run changes `trial` instead of the working copy."""
    working = workspace.working
    layers = trial or working.layers
    files = working.files if trial is None else Files(layers)
    names = working.names if trial is None else Names(layers, files, working.numbers)

    def attempt(step: Callable[[], None]) -> None:
        files.flush_named()
        with layers.change():
            step()

    async def do(step: Callable[[], None]) -> None:
        await workspace.fetcher.retrying(attempt, step)

    parent = await workspace.fetcher.retrying(layers.shared.resolve, place.parent)
    if not await workspace.fetcher.retrying(layers.shared.__contains__, parent):
        if not place.is_staged:
            report.skipped.append(
                Skipped(os.fsdecode(place.source), "it is ignored, and this device does not show its directory")
            )
        return
    report.note(ImportAction.IGNORED, place.path)
    importer = Importer(LocalTarget(layers, names, files.inode_cache, working.numbers), options, report, None)
    await _copy(workspace, importer, place._replace(parent=parent), do, trio.lowlevel.checkpoint)


async def _copy(
    workspace: Workspace, importer: Importer, place: ImportPlace, do: _Do, after_step: Callable[[], Awaitable[None]]
) -> None:
    await do(partial(importer.make_parents, place))
    pieces = read_tree(place.source, importer.options.avoid, importer.wants)
    while step := await trio.to_thread.run_sync(_next_step, pieces):
        for piece in step:
            workspace.require_room(len(piece.data) if isinstance(piece, FileData) else 0)
            await do(partial(importer.take, piece))
        await after_step()
    await do(importer.finish)


def _layers_with(workspace: Workspace, edit: CommandEdit) -> Layers:
    """Returns layers made of the edit's tree and a copy of the local one."""
    layers = workspace.working.layers.copy(workspace.node_store)
    layers.shared = edit.records
    return layers


def _names_in(path: bytes) -> tuple[bytes, ...]:
    names = tuple(path.split(b"/")) if path else ()
    for name in names:
        try:
            check_name(name)
        except FsError:
            raise OceanError(f"{os.fsdecode(name)!r} cannot be a name in the volume; choose another.") from None
    return names


def _is_directory(layers: Layers, path: bytes) -> bool:
    ino = layers.find(path)
    return ino is not None and layers.inode(ino).is_directory


def _next_step(pieces: Iterator[Piece]) -> list[Piece]:
    step, size_bytes = [], 0
    for piece in pieces:
        step.append(piece)
        size_bytes += len(piece.data) if isinstance(piece, FileData) else 0
        if len(step) >= STEP_PIECES or size_bytes >= STEP_BYTES:
            break
    return step
