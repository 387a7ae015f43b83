"""Decides what becomes of open files and of units in use when the tree changes under them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache

from oceanfs.volume.changes import inode_changes
from oceanfs.volume.conflict import UNLISTED
from oceanfs.volume.copy_inodes import copy_inodes, with_dependents
from oceanfs.volume.files import HandleCounts
from oceanfs.volume.inode import Ino, Inode
from oceanfs.volume.layers import is_local
from oceanfs.volume.records import Records
from oceanfs.volume.units.plain import PlainFile
from oceanfs.volume.units.unit import Unit


@dataclass(slots=True)
class OpenFileChanges:
    """What a switch to a new tree does to the open files: they are renumbered, deleted, detached or pinned."""

    relocated: dict[Ino, Ino] = field(default_factory=dict)
    deleted: list[Ino] = field(default_factory=list)
    detached: list[Ino] = field(default_factory=list)
    """These files have new content, and their readers must keep the old."""
    pinned: set[Ino] = field(default_factory=set)


def hold_back_units(
    units: Iterable[Unit], withheld: Iterable[Ino], old: Records, now: Records, new: Records
) -> tuple[set[Unit], set[Ino]]:
    """Puts back into `new` these units, and what is withheld, as `old` has them. `now` is `old` with what is withheld.

    The next update then has them as its `before`, so a merge sees the other change as concurrent. Returns the units
    that had changed, and the inodes that were put back.
    """
    changed = cache(lambda: [change.ino for change in inode_changes(old.draft.base, new.draft.base)])
    members = {unit: unit.members(changed, old, now, new) for unit in units}

    def differs(ino: Ino) -> bool:
        return (old.inode(ino), old.links(ino)) != (new.inode(ino), new.links(ino))

    behind = {unit for unit, inos in members.items() if any(map(differs, inos))}
    kept = with_dependents([*withheld, *(ino for unit in behind for ino in members[unit])], new, old, now)
    copy_inodes(kept, old, new)
    return behind, kept


def follow_open_files(
    opened: dict[Ino, HandleCounts], kept: set[Ino], following: set[Ino], old: Records, new: Records
) -> OpenFileChanges:
    """Finds each open file in `new`, and puts back there the old content of those that are open to be overwritten.

    Those in `following` get their new content, however they are open.
    """
    changes = OpenFileChanges()
    shared = {ino: access for ino, access in opened.items() if not is_local(ino) and ino in old}
    heirs = {ino: new.resolve(ino) for ino in shared}
    for ino in (ino for ino, access in shared.items() if access.writing and ino not in kept):
        heirs[ino] = _new_number_of(ino, old, new) or heirs[ino]
    while intruders := [ino for ino in shared if heirs[ino] != ino and _is_taken(ino, heirs, kept, old)]:
        heirs[intruders[0]] = intruders[0]
    for ino, access in shared.items():
        was, heir = old[ino], heirs[ino]
        now = new.inode(heir)
        if now is None:
            changes.deleted.append(ino)
        elif not access.writing and ino not in following and PlainFile(ino).would_tear(old, now):
            changes.detached.append(ino)
        else:
            if heir != ino:
                changes.relocated[ino] = heir
            if access.overwriting and ino not in following and now.content != was.content:
                new.put_inode(heir, now.with_content_of(was)._replace(mtime_ns=was.mtime_ns))
                changes.pinned.add(heir)
    return changes


def _is_taken(ino: Ino, heirs: dict[Ino, Ino], kept: set[Ino], old: Records) -> bool:
    """Whether the file cannot follow to its new number, since that is held back or has another open file's content."""
    others = (other for other, heir in heirs.items() if heir == heirs[ino])
    return heirs[ino] in kept or any(old[other].content != old[ino].content for other in others)


def _new_number_of(ino: Ino, old: Records, new: Records) -> Ino | None:
    """Finds where a file that is open for writing went: to its conflict copy, or to what replaced or absorbed it."""
    was, lineage, same = old[ino], old.lineage_of(ino), new.resolve(ino)
    is_backup = old.is_superseded(ino)
    is_in_place = same in new and (is_backup or not new.is_superseded(same))
    if is_in_place and _holds(new, same, was):
        return same
    for copy in new.copies_of(new.resolve(lineage)) + new.copies_of(lineage):
        conflict = new.conflict(copy)
        if copy not in old and _holds(new, copy, was) and conflict and (conflict.copy_name == UNLISTED) == is_backup:
            return copy
    if is_in_place or is_backup:
        return None
    conflict = old.conflict(ino)
    original = None if conflict is None or conflict.original == ino else new.current_of(conflict.original)
    if original is not None and (_holds(new, original, was) or _was_merged_since(original, old, new)):
        return original
    return new.heir(lineage)


def _holds(records: Records, ino: Ino, was: Inode) -> bool:
    return records[ino].is_file and records[ino].content == was.content


def _was_merged_since(ino: Ino, old: Records, new: Records) -> bool:
    return bool(new[ino].merged) and (ino not in old or old[ino].merged != new[ino].merged)
