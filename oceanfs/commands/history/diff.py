"""`diff`: lists the changes between two states, a page at a time."""

import os
from dataclasses import dataclass, replace

from oceanfs.api.history import DiffPage, ReadDiff
from oceanfs.api.mount_table import encode_path
from oceanfs.btree.tree import Tree
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.history.results import as_change
from oceanfs.errors import OceanError
from oceanfs.transfer.differences import STEP_INODES, step_of_changes
from oceanfs.volume.describe import Describer

MAX_CURSORS = 64


@dataclass(frozen=True, slots=True)
class _DiffPosition:
    old: Tree
    new: Tree
    first: int


class _Cursors(dict[str, _DiffPosition]):
    """The diffs that have more pages, oldest first."""


@handles(ReadDiff)
async def read_diff(context: Context, request: ReadDiff) -> DiffPage:
    workspace, cursors = context.device.require_workspace(), context.instance(_Cursors)
    if request.cursor is None:
        old = await workspace.fetcher.retrying(workspace.state_at, request.old)
        new = await workspace.fetcher.retrying(workspace.state_at, request.new)
        place = _DiffPosition(old.tree, new.tree, 1)
    elif request.cursor in cursors:
        place = cursors.pop(request.cursor)
    else:
        raise OceanError("Too many diffs were running at once; run this one again.")
    changes = await workspace.fetcher.retrying(step_of_changes, place.old, place.new, place.first)
    described = await workspace.fetcher.retrying(Describer(place.old, place.new).describe, changes)
    found = tuple(as_change(change) for change in described if change.touches(encode_path(request.path)))
    if len(changes) < STEP_INODES:
        return DiffPage(found, None)
    cursors[token := os.urandom(8).hex()] = replace(place, first=changes[-1].ino + 1)
    if len(cursors) > MAX_CURSORS:
        del cursors[next(iter(cursors))]
    return DiffPage(found, token)
