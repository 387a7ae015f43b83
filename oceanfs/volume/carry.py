"""What becomes of open files when the tree changes under them."""

from dataclasses import dataclass, field

from oceanfs.volume.companions import SUFFIXES, beside, companions, is_database
from oceanfs.volume.conflict import UNLISTED
from oceanfs.volume.files import Access
from oceanfs.volume.inode import Content, Ino, Inode, Link
from oceanfs.volume.layers import is_local
from oceanfs.volume.records import Records


@dataclass(slots=True)
class Carried:
    relocated: dict[Ino, Ino] = field(default_factory=dict)
    deleted: list[Ino] = field(default_factory=list)
    pinned: set[Ino] = field(default_factory=set)


def carry_open_files(open_files: dict[Ino, Access], old: Records, new: Records) -> Carried:
    """Decides for each open file, and puts back into `new` the content of those that must keep it.

    The next update then has the kept content as its `before`, so a merge sees the other change as concurrent.
    """
    carried = Carried()
    shared = {ino: access for ino, access in open_files.items() if not is_local(ino) and ino in old}
    carried.pinned.update(ino for ino, access in shared.items() if access.overwriting and _hold_database(ino, old, new))
    heirs = {ino: new.resolve(ino) for ino in shared}
    for ino in (ino for ino, access in shared.items() if access.writing and ino not in carried.pinned):
        heirs[ino] = _keeper(ino, old, new) or heirs[ino]
    while intruders := [ino for ino in shared if heirs[ino] != ino and _is_taken(ino, heirs, old)]:
        heirs[intruders[0]] = intruders[0]
    for ino, access in shared.items():
        was, heir = old[ino], heirs[ino]
        now = new.inode(heir)
        if now is None:
            carried.deleted.append(ino)
            continue
        if heir != ino:
            carried.relocated[ino] = heir
        if access.overwriting and now.content != was.content:
            new.put_inode(heir, now.with_content_of(was)._replace(mtime_ns=was.mtime_ns))
            carried.pinned.add(heir)
    return carried


def _is_taken(ino: Ino, heirs: dict[Ino, Ino], old: Records) -> bool:
    """Two open files with different contents cannot become one."""
    return any(heir == heirs[ino] and old[other].content != old[ino].content for other, heir in heirs.items())


def _keeper(ino: Ino, old: Records, new: Records) -> Ino | None:
    """Where a writer's file went: to a new copy if it lost a conflict, or to what was saved over it or merged in."""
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
    original = None if conflict is None or conflict.original == ino else new.holder(conflict.original)
    if original is not None and (_holds(new, original, was) or _was_merged_since(original, old, new)):
        return original
    return new.heir(lineage)


def _holds(records: Records, ino: Ino, was: Inode) -> bool:
    return records[ino].is_file and records[ino].content == was.content


def _was_merged_since(ino: Ino, old: Records, new: Records) -> bool:
    return bool(new[ino].merged) and (ino not in old or old[ino].merged != new[ino].merged)


def _hold_database(ino: Ino, old: Records, new: Records) -> bool:
    """Puts an open database back under its name, with its companions and no others. Returns whether it had to.

    Its program finds the companions by name, so it cannot follow its content to a conflict copy as a plain file does.
    """
    link = old.first_link(ino)
    if link is None or not old[ino].is_file:
        return False
    members = _members(old, link)
    moved_to = new.first_link(ino) if new.conflict(ino) == old.conflict(ino) else None
    place = Link(new.resolve(link.parent), link.name)
    if moved_to == place and members == _members(new, moved_to):
        return False
    occupants = {suffix: new.entry(*beside(place, suffix)) for suffix in (b"", *SUFFIXES)}
    if place.parent not in new or any(each and new[each].is_directory for each in occupants.values()):
        return False
    if not is_database(old, ino) and len(_members(new, moved_to)) < 2:
        return False
    for suffix, occupant in occupants.items():
        if occupant is not None:
            new.remove(occupant, beside(place, suffix))
    for suffix, (member, _) in members.items():
        for elsewhere in new.links(member):
            new.remove(member, elsewhere)
        new.adopt(member, old)
        new.link(member, beside(place, suffix))
    return True


def _members(records: Records, link: Link | None) -> dict[bytes, tuple[Ino, Content]]:
    main = None if link is None else records.entry(*link)
    members = {} if main is None else {b"": main, **companions(records, link)}
    return {suffix: (ino, records[ino].content) for suffix, ino in members.items()}
