"""The conflicts that a person has still to look at, and settling one."""

import os
from dataclasses import dataclass

from oceanfs.errors import OceanError
from oceanfs.volume.companions import beside, companions
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.records import Records
from oceanfs.volume.saves import vacant_lineage


@dataclass(frozen=True, slots=True)
class OpenConflict:
    ino: Ino
    """The copy, or else the file that was kept."""
    link: Link
    copy_link: Link | None
    path: bytes
    copy_path: bytes | None
    device: str
    is_incomplete: bool = False
    is_ignored: bool = False


def open_conflicts(records: Records) -> list[OpenConflict]:
    """A copy that has been deleted or given another name has been dealt with."""
    found = []
    for ino in records.conflicted():
        conflict = records.conflict(ino)
        assert conflict is not None
        for link in [link for link in records.links(ino) if conflict.copy_name in (None, link.name)][:1]:
            if conflict.copy_name is None:
                path = _path(records, link)
                found.append(OpenConflict(ino, link, None, path, None, conflict.device, is_ignored=conflict.is_ignored))
            else:
                contested = Link(link.parent, conflict.name)
                paths = _path(records, contested), _path(records, link)
                found.append(OpenConflict(ino, contested, link, *paths, conflict.device, conflict.is_incomplete))
    return sorted(found, key=lambda conflict: (conflict.path, conflict.copy_path or b""))


def promote(records: Records, copy: Ino, now_ns: int | None = None) -> None:
    """Gives a conflict copy the contested name, and discards what had it."""
    conflict = records.conflict(copy)
    assert conflict is not None
    copy_link = next(link for link in records.links(copy) if link.name == conflict.copy_name)
    link = Link(copy_link.parent, conflict.name)
    original, lineage = records.entry(*link), None
    if original is not None:
        lineage = vacant_lineage(records, original)
        discard(records, original, link, now_ns)
    for suffix, ino in {b"": copy, **companions(records, copy_link)}.items():
        records.unlink(ino, beside(copy_link, suffix))
        if (stale := records.entry(*beside(link, suffix))) is not None:
            discard(records, stale, beside(link, suffix), now_ns)
        records.link(ino, beside(link, suffix), now_ns)
    records.set_conflict(copy, None)
    if lineage is not None and records[copy].is_file:
        records.succeed(copy, lineage)


def discard(records: Records, ino: Ino, link: Link, now_ns: int | None) -> None:
    """A database goes with its companions."""
    if records[ino].children:
        raise OceanError(f"{os.fsdecode(link.name)!r} is a directory with files in it; move or delete it yourself.")
    for suffix, each in {b"": ino, **companions(records, link)}.items():
        records.remove(each, beside(link, suffix), now_ns)


def _path(records: Records, link: Link) -> bytes:
    return (records.path_of(link.parent) + b"/" + link.name).lstrip(b"/")
