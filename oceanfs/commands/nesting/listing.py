"""Says which folders are nested in one, and where."""

import os

from oceanfs.api.nesting import ListNested, NestedEntry
from oceanfs.commands.handlers import Context, handles
from oceanfs.volume.inode import Ino


@handles(ListNested)
async def list_nested(context: Context, request: ListNested) -> tuple[NestedEntry, ...]:
    entries, workspace = [], context.device.workspace
    for folder in context.device.ledger.roster.nested:
        if (state := context.state.nested(folder.volume)).has_volume:
            path = None
            if workspace is not None and (directory := Ino(folder.directory)) in workspace.working.layers.shared:
                path = os.fsdecode(workspace.working.layers.shared.path_of(directory))
            name = os.path.basename(path or "") or state.path.name
            entries.append(NestedEntry(str(state.path), None if folder.ended else path, name, folder.ended))
    return tuple(entries)
