"""Says which folders are nested in one, and where."""

import os

from oceanfs.api.nesting import ListNested, NestedEntry
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.nesting.shared_directories import SharedDirectories


@handles(ListNested)
async def list_nested(context: Context, request: ListNested) -> tuple[NestedEntry, ...]:
    entries, directories = [], context.part(SharedDirectories)
    for folder in context.device.ledger.roster.nested:
        if (state := context.state.nested(folder.volume)).has_volume:
            path = directories.path_of(folder)
            name = os.path.basename(path or "") or state.path.name
            entries.append(
                NestedEntry(str(state.path), path if directories.covers(folder) else None, name, folder.ended)
            )
    return tuple(entries)
