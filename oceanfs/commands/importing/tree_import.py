"""Copies a tree of this machine into the volume, with its links, holes, times, owners and xattrs.

The shared paths go first, as updates. Git repositories that the volume has too are merged next. Last, each ignored path
goes to the local tree, as it would through the mount.
"""

import os
import stat
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import trio

from oceanfs.api.files import Skipped
from oceanfs.commands.importing.clashes import ImportTarget, LocalTarget
from oceanfs.commands.importing.host_tree import FileData, Piece, read_tree
from oceanfs.commands.importing.importer import IgnoreFilter, Importer, ImportOptions, ImportPlace, names_in
from oceanfs.commands.importing.report import ImportAction, ImportReport
from oceanfs.commands.importing.repositories import RepositoryImport, merged_together
from oceanfs.volume.files import Files
from oceanfs.volume.inode import ROOT, Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.names import Names
from oceanfs.volume.units.repository import Repository
from oceanfs.workspace.command_edit import CommandEdit
from oceanfs.workspace.workspace import Workspace

STEP_PIECES, STEP_BYTES = 128, 2 << 20
UPDATE_KEYS, UPDATE_BYTES = 20_000, 128 << 20

_Do = Callable[[Callable[[], None]], Awaitable[None]]
"""Runs a step, and runs it again after fetching any block that it lacked."""


class TreeImport:
    """One import. Its caller keeps the garbage collector paused."""

    def __init__(self, workspace: Workspace, options: ImportOptions, report: ImportReport) -> None:
        self._workspace, self._options, self._report = workspace, options, report

    async def run(self, source: bytes, path: bytes) -> None:
        """Makes `path` a copy of `source`. What is there already stays.

        A file given with a directory's path goes into that directory.
        """
        workspace, report, is_dry_run = self._workspace, self._report, self._options.is_dry_run
        is_directory = stat.S_ISDIR((await trio.to_thread.run_sync(os.lstat, source)).st_mode)
        edit = await workspace.fetcher.retrying(CommandEdit, workspace)
        layers = await workspace.fetcher.retrying(_layers_with, workspace, edit)
        if not is_directory and await edit.do(_is_directory, layers, path):
            path = os.path.join(path, os.path.basename(source))
        ignores = IgnoreFilter(layers, workspace.working.names)
        target = ImportTarget(edit.records, workspace.working.numbers, workspace.device_names)
        importer = self._importer(target, self._options, ignores)
        published_entries, published_bytes = report.entries, report.size_bytes

        async def publish() -> None:
            nonlocal published_entries, published_bytes
            if not is_dry_run:
                await edit.publish(await edit.do(importer.rows_to_log))
                published_entries, published_bytes = report.entries, report.size_bytes

        async def publish_if_large() -> None:
            keys = max(len(edit.records.draft), report.entries - published_entries)
            if (keys >= UPDATE_KEYS or report.size_bytes - published_bytes >= UPDATE_BYTES) and not importer.is_staging:
                await publish()

        await self._copy(importer, ImportPlace(source, path, ROOT, names_in(path)), edit.do, publish_if_large)
        await publish()
        importers = [importer]
        for places in await edit.do(merged_together, edit.records, importer.repositories):
            importers += await self._merge(places, edit, target, ignores)
        for each in chain.from_iterable(each.ignored for each in importers):
            await self._import_ignored(each, layers if is_dry_run else None)
        if not is_dry_run:
            for index in chain.from_iterable(each.indexes for each in importers):
                await workspace.fetcher.retrying(workspace.working.names.note_new_name, index, time.time_ns())
            await workspace.local_tree.settle()
            await workspace.publisher.make_durable()

    def _importer(self, target: ImportTarget, options: ImportOptions, ignores: IgnoreFilter | None) -> Importer:
        return Importer(target, options, self._report, ignores)

    async def _merge(
        self, places: list[ImportPlace], edit: CommandEdit, target: ImportTarget, ignores: IgnoreFilter
    ) -> list[Importer]:
        """Imports repositories, and publishes them merged with the volume's, all in one update."""
        merge = RepositoryImport(self._workspace, edit, target, places, self._report)
        side = ImportTarget(await merge.begin(), self._workspace.working.numbers)
        importers = [self._importer(side, self._options, ignores) for _ in places]
        for importer, place in zip(importers, places, strict=True):
            await self._copy(importer, place, merge.do, merge.write_out)
        await merge.finish(importers)
        if not self._options.is_dry_run:
            await edit.publish([row for importer in importers for row in await edit.do(importer.rows_to_log)])
        return importers

    async def _import_ignored(self, place: ImportPlace, trial: Layers | None) -> None:
        """A dry run changes `trial` instead of the working copy."""
        working, retrying = self._workspace.working, self._workspace.fetcher.retrying
        layers = trial or working.layers
        files = working.files if trial is None else Files(layers)
        names = working.names if trial is None else Names(layers, files, working.numbers)

        def attempt(step: Callable[[], None]) -> None:
            files.flush_named()
            with layers.change():
                step()

        async def do(step: Callable[[], None]) -> None:
            await retrying(attempt, step)

        async def log_rows() -> None:
            if rows := await retrying(importer.rows_to_log):
                await retrying(working.save)
                self._workspace.node_store.store.write(rows)

        parent = await retrying(layers.shared.resolve, place.parent)
        if not await retrying(layers.shared.__contains__, parent):
            if not place.is_staged:
                reason = "it is ignored, and this device does not show its directory"
                self._report.skipped.append(Skipped(os.fsdecode(place.source), reason))
            return
        self._report.note(ImportAction.IGNORED, place.path)
        options = self._options
        if place.is_staged and await retrying(Repository.stays_local, layers, Link(parent, place.names[0])):
            options = replace(options, overwrites=True)  # Git's scratch files are worth no conflict.
        importer = self._importer(LocalTarget(layers, names, files.inode_cache, working.numbers), options, None)
        await self._copy(importer, place._replace(parent=parent), do, log_rows)
        await log_rows()

    async def _copy(
        self, importer: Importer, place: ImportPlace, do: _Do, after_step: Callable[[], Awaitable[None]]
    ) -> None:
        await do(partial(importer.make_parents, place))
        pieces = read_tree(place.source, self._options.avoid, importer.wants)
        while step := await trio.to_thread.run_sync(_next_step, pieces):
            for piece in step:
                self._workspace.require_room(len(piece.data) if isinstance(piece, FileData) else 0)
                await do(partial(importer.take, piece))
            await after_step()
        await do(importer.finish)


def _layers_with(workspace: Workspace, edit: CommandEdit) -> Layers:
    """Returns layers made of the edit's tree and a copy of the local one."""
    layers = workspace.working.layers.copy(workspace.node_store)
    layers.shared = edit.records
    return layers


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
