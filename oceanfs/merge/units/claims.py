"""Finds which paths of a unit's directory an update touched, and takes them out of the merge of single files."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable
from dataclasses import replace

from oceanfs.merge.inode_mapping import InodeEdit
from oceanfs.merge.sides import Sides
from oceanfs.merge.units.directory import Directory, joined
from oceanfs.merge.units.unit_merge import InodeEdits
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.records import Inherited, Records

Touched = dict[Ino, set[bytes]]
"""For each unit's directory, by the writer's number for it: the paths below it that the update changed."""


def seen_and_made(sides: Sides, top: Ino) -> tuple[Directory, Directory]:
    """Returns one of the writer's directories, before and after its update."""
    before, theirs = sides.before, sides.theirs
    return Directory(before, top if top in before else None), Directory(theirs, top if top in theirs else None)


def on_any_side(sides: Sides, is_unit: Callable[[Records, Ino], bool]) -> Callable[[Ino], bool]:
    """Widens a test to all sides, since a unit that is being copied or deleted may not look like one to its writer."""
    before, theirs, earlier = sides.before, sides.theirs, sides.earlier
    return lambda ino: is_unit(theirs, ino) or is_unit(before, ino) or is_unit(earlier, earlier.resolve(ino))


def touched(sides: Sides, edits: Iterable[InodeEdit], is_top: Callable[[Ino], bool]) -> Generator[None, None, Touched]:
    """Finds the paths that the edits change. A path counts for the nearest directory above it that `is_top`."""
    found: Touched = defaultdict(set)
    old, new = _places(sides.before, is_top), _places(sides.theirs, is_top)
    for change in (edit.change for edit in edits):
        inode, is_kept = change.new or change.old, change.old is not None and change.new is not None
        is_directory = inode is not None and inode.is_directory
        links = sides.theirs.links(change.ino) if is_kept and not is_directory else change.linked
        for places, link in [*((old, link) for link in change.unlinked), *((new, link) for link in links)]:
            if (place := places.of(link.parent)) is not None:
                top, path = place[0], joined(place[1], link.name)
                found[top].add(path)
                if is_kept and is_directory:
                    found[top].update(inner for inner, _ in Directory(places.records, top).walk(path))
        yield
    return dict(found)


def release(sides: Sides, edits: InodeEdits, top: Ino, paths: Iterable[bytes]) -> None:
    """Takes these paths out of the edits. What those do under other names stays, such as the source of a move."""
    claimed: dict[Ino, set[Link]] = defaultdict(set)
    for side in seen_and_made(sides, top):
        for path in paths:
            if (link := side.link(path)) is not None and (ino := side.records.entry(*link)) is not None:
                claimed[ino].add(link)
    for ino, links in claimed.items():
        change = edits.pop(ino).change if ino in edits else InodeChange(ino, sides.before[ino], sides.theirs[ino])
        old, new = ([link for link in side.links(ino) if link not in links] for side in (sides.before, sides.theirs))
        old, new = old if change.old else [], new if change.new else []
        if old or new:
            rest = replace(change, old=change.old if old else None, new=change.new if new else None)
            edits[ino] = InodeEdit(rest.with_links(old, new), ino)


def _places(records: Records, is_top: Callable[[Ino], bool]) -> Inherited[tuple[Ino, bytes]]:
    """Gives each directory the nearest top at or above it, and the path down from there."""
    return Inherited(records, lambda d: (d, b"") if is_top(d) else None, lambda up, name: (up[0], joined(up[1], name)))
