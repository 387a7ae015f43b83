"""Lends a nested folder a file or directory from its parent's past, for `restore`. Nothing else crosses."""

from oceanfs.api.mount_table import encode_path
from oceanfs.api.nested_history import PastPlace
from oceanfs.btree.tree import Tree
from oceanfs.commands.history.last_state import last_state
from oceanfs.commands.nested_past import PathAtTime, in_parent, place_of, shown_in_place
from oceanfs.commands.nesting.mirror import Mirror, edits_to_reach, written
from oceanfs.errors import OceanError
from oceanfs.volume.describe import is_within
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records
from oceanfs.workspace.workspace import Workspace

_WHILE_SHARED = "That state is from while a directory there was shared; `export` it, and copy what you need."


async def outer_source(inner: PathAtTime, given: PastPlace | None) -> PathAtTime | None:
    """Returns the place in an enclosing folder to restore from: the `given` one, or where the path last was."""
    if given is not None:
        outer = inner.context.parent
        while outer is not None and str(outer.state.path) != given.state:
            outer = outer.parent
        if outer is None:
            raise OceanError(_WHILE_SHARED)
        if not inner.path:
            raise OceanError(
                "That state is from before the directory was shared, and its guests would get all that it had then; "
                "restore single paths in it, or `export` it."
            )
        return PathAtTime(outer, encode_path(given.path), given.when)
    place, device = inner, inner.context.device
    if inner.when is not None or inner.context.parent is None or await last_state(device, inner.path) is not None:
        return None
    if await device.fetcher.retrying(device.require_workspace().working.layers.shared.find, inner.path) is not None:
        return None
    while (above := await in_parent(place)) is not None:
        if (last := await last_state((place := above).context.device, place.path)) is not None:
            return PathAtTime(place.context, place.path, last.when)
    return None


async def refuse_while_shared(place: PathAtTime) -> None:
    """A directory that has been unshared since is empty in this folder's own states from that time."""
    device = place.context.device
    workspace, retrying, nested = device.require_workspace(), device.fetcher.retrying, device.ledger.roster.nested
    for directory in {Ino(each.directory) for each in nested} - {each.directory for each in nested if not each.ended}:
        past = await retrying(workspace.state_at, place.when)
        top = await retrying(place_of, directory, Records(past.tree))
        overlaps = top is not None and (is_within(top, place.path) or is_within(place.path, top))
        if overlaps and await shown_in_place(place, past, directory) is not None:
            raise OceanError(_WHILE_SHARED)


async def borrowed(past: Records, top: Ino, source: Workspace, target: Workspace) -> Records:
    """Copies `top` and all below it into a tree of the target, under the same numbers."""
    empty = Tree(target.node_store)
    with source.holding(lambda: [past.draft.base.root]):
        content = await Mirror(past.draft.base, top, Ino, source.fetcher).content()
        return Records(await written(empty, await edits_to_reach(content, empty, target.fetcher), source, target))
