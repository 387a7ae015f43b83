"""What becomes of open files when the tree changes under them."""

from dataclasses import dataclass, field

from oceanfs.volume.files import Access
from oceanfs.volume.inode import Ino, Inode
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
    for ino, access in open_files.items():
        was = None if is_local(ino) else old.inode(ino)
        if was is None:
            continue
        heir = new.resolve(ino)
        if access.writing and not _holds(new, heir, was):
            heir = _keeper(ino, heir, was, old, new) or heir
        now = new.inode(heir)
        if now is None:
            carried.deleted.append(ino)
            continue
        if heir != ino:
            carried.relocated[ino] = heir
        if access.overwriting and now.content != was.content:
            new.put_inode(heir, now._replace(content=was.content, mtime_ns=was.mtime_ns))
            carried.pinned.add(heir)
    return carried


def _holds(records: Records, ino: Ino, was: Inode) -> bool:
    return ino in records and records[ino].content == was.content


def _keeper(ino: Ino, heir: Ino, was: Inode, old: Records, new: Records) -> Ino | None:
    """Where a writer's content went: to a new copy if it lost a conflict, or back if it won one after all."""
    conflict = old.conflict(ino)
    if ino not in new and conflict is not None and _holds(new, conflict.original, was):
        return conflict.original
    return next((copy for copy in new.copies_holding(heir, was.content) if copy not in old), None)
