"""`diff` between states of two folders. Their trees share no node, so both are read; files keep their inode numbers."""

import os
from collections.abc import Iterator
from dataclasses import dataclass

from oceanfs.api.history import Change, by_path
from oceanfs.api.mount_table import encode_path
from oceanfs.api.nested_history import DiffAcross
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.nested_past import PathAtTime, holder_of
from oceanfs.transfer.subtree import NoSuchPath, SubtreeWalk
from oceanfs.volume.inode import Ino, Inode


@dataclass(frozen=True, slots=True)
class _ComparedEntry:
    lineage: Ino
    """0 for the top, which has another number in each folder."""
    parent: Ino | None
    inode: Inode


@handles(DiffAcross)
async def diff_across(context: Context, request: DiffAcross) -> tuple[Change, ...]:
    places = [PathAtTime(context, encode_path(request.path), when) for when in (request.old, request.new)]
    old, new = [await _entries(await holder_of(place)) for place in places]
    return by_path(_changes(old, new))


async def _entries(place: PathAtTime) -> dict[str, _ComparedEntry]:
    workspace = place.context.device.require_workspace()
    try:
        records, top = await workspace.fetcher.retrying(workspace.locate_in_past, place.path, place.when)
    except NoSuchPath:
        return {}
    entries, directories = dict[str, _ComparedEntry](), dict[Ino | None, str]()
    with workspace.holding(lambda: [records.draft.base.root]):
        async for page in SubtreeWalk(records, top, workspace.fetcher):
            for visit in page:
                path = "" if visit.parent is None else os.path.join(directories[visit.parent], os.fsdecode(visit.name))
                lineage = Ino(visit.inode.lineage or visit.ino) if path else Ino(0)
                entries[path] = _ComparedEntry(lineage, None if visit.parent == top else visit.parent, visit.inode)
                if visit.inode.is_directory:
                    directories[visit.ino] = path
    return entries


def _changes(old: dict[str, _ComparedEntry], new: dict[str, _ComparedEntry]) -> Iterator[Change]:
    gone = {path: entry for path, entry in old.items() if path not in new}
    gone_paths = {entry.lineage: path for path, entry in gone.items()}
    for path, entry in new.items():
        if (was_at := path if path in old else gone_paths.pop(entry.lineage, None)) is None:
            yield Change("added", path, None)
            continue
        gone.pop(was_at, None)
        before, after = old[was_at].inode, entry.inode
        if was_at != path and (old[was_at].parent, os.path.basename(was_at)) != (entry.parent, os.path.basename(path)):
            yield Change("renamed", path, was_at)
        if before.is_directory != after.is_directory or before.content != after.content:
            yield Change("modified", path, None)
        elif (before.mode, before.uid, before.gid) != (after.mode, after.uid, after.gid):
            yield Change("attributes", path, None)
    yield from (Change("removed", path, None) for path in gone)
