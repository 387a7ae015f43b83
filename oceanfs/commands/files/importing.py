"""The handler of `import`."""

import os

from oceanfs.api.files import Imported, ImportTree
from oceanfs.api.mount_table import encode_path
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.importing.importer import ImportOptions
from oceanfs.commands.importing.report import ImportReport
from oceanfs.commands.importing.tree_import import TreeImport
from oceanfs.volume.inode import Owner


@handles(ImportTree)
async def import_tree(context: Context, request: ImportTree) -> Imported:
    state, workspace = context.state, context.device.require_workspace()
    state.require_outside(request.source)
    avoid = {os.fsencode(own): "it belongs to this volume" for own in (state.path, *state.mountpoints())}
    options = ImportOptions(
        Owner(os.getuid(), os.getgid()), workspace.device_name, avoid, request.overwrite, request.dry_run
    )
    report = ImportReport(lists_added=request.dry_run)
    with context.device.collector.paused():
        await TreeImport(workspace, options, report).run(os.fsencode(request.source), encode_path(request.path))
    return report.result()
