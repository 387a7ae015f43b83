"""The handler of `import`."""

import os
from contextlib import suppress
from itertools import chain

import trio

from oceanfs.api.files import Imported, ImportTree
from oceanfs.api.mount_table import encode_path
from oceanfs.blocks.space import RoomNeeded
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.importing.importer import ImportOptions
from oceanfs.commands.importing.report import ImportReport
from oceanfs.commands.importing.tree_import import TreeImport
from oceanfs.volume.inode import Owner


@handles(ImportTree)
async def import_tree(context: Context, request: ImportTree) -> Imported:
    state, workspace = context.state, context.device.require_workspace()
    state.require_outside(request.source)
    avoid = {os.fsencode(own): "it belongs to this volume" for own in state.own_places()}
    options = ImportOptions(
        Owner(os.getuid(), os.getgid()), workspace.device_name, avoid, request.overwrite, request.dry_run
    )

    async def attempt() -> Imported:
        report = ImportReport(lists_added=request.dry_run)
        with context.device.collector.paused():
            await TreeImport(workspace, options, report).run(os.fsencode(request.source), encode_path(request.path))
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
