"""Keeps an update that cannot be merged, as two snapshots: the tree that its writer made, and the one it began from.

The files stay as they were. Until the writer learns of that, its next updates build on the work that was set aside.
One that changes the same file, database or repository is set aside too, since merging it alone would give a state
that nobody made. It moves the first snapshot forward, so a long run of such updates still makes only two.
"""

import re
from collections.abc import Generator, Iterator

from oceanfs.btree.tree import Tree
from oceanfs.history.update import Update, work_of
from oceanfs.keys.signed import Signed
from oceanfs.volume.changes import inode_changes
from oceanfs.volume.inode import Link
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import PastState, UnmergedWork, add_snapshot, find_snapshot, unmerged_snapshots
from oceanfs.volume.units.kinds import unit_opened_at
from oceanfs.volume.units.repository import Repository

PREFIX, BASE_SUFFIX = b"set-aside-", b"-base"
_NAME = re.compile(PREFIX + rb"[0-9a-f]{8}")


def list_set_aside(records: Records) -> dict[bytes, UnmergedWork]:
    """Returns the work that was set aside, by the name of the snapshot that has the writer's tree."""
    return {name: mark for name, mark in unmerged_snapshots(records, PREFIX).items() if _NAME.fullmatch(name)}


def set_aside(update: Signed[Update], before: Tree, after: Tree, current: Tree, follows: bytes | None = None) -> Tree:
    """Returns `current` with the update in snapshots. `follows` names earlier work that this must stay with."""
    made, records = update.body, Records(current)
    if follows is None or (unmerged := list_set_aside(records)[follows]).writer != made.writer:
        name, unmerged = PREFIX + work_of(update).hex()[:8].encode(), UnmergedWork(made.writer, made.counter)
        add_snapshot(records, name + BASE_SUFFIX, PastState(before, made.time_ns, None))
    else:
        name = follows
    add_snapshot(records, name, PastState(after, made.time_ns, None), unmerged)
    return records.draft.tree()


def finding_continued(update: Update, before: Tree, after: Tree, current: Tree) -> Generator[None, None, bytes | None]:
    """Finds work that was set aside, and that this update carries on. Yields after each small piece of work."""
    records, changed = Records(current), None
    for name, unmerged in list_set_aside(records).items():
        is_built_on = update.seen[unmerged.writer] >= unmerged.counter and not find_snapshot(Records(before), name)
        base, kept = find_snapshot(records, name + BASE_SUFFIX), find_snapshot(records, name)
        if not (is_built_on and base and kept):
            continue
        if changed is None:
            changed = set[bytes]()
            for path in _changed_units(before, after):
                changed.add(path)
                yield
        for path in _changed_units(base.tree, kept.tree):
            if path in changed:
                return name
            yield
    return None


def _changed_units(old: Tree, new: Tree) -> Iterator[bytes]:
    """Yields the path of each file that differs, or of the database or repository that it is part of."""
    states = Records(old), Records(new)
    for change in inode_changes(old, new):
        for records, inode in zip(states, (change.old, change.new), strict=True):
            if inode is not None and not inode.is_directory:
                yield from (_path_of_unit(records, link) for link in records.links(change.ino))


def _path_of_unit(records: Records, link: Link) -> bytes:
    unit = Repository.at(records, link) or unit_opened_at(records, link)
    return records.path_at(link) if unit is None else records.path_of(unit.top)
