"""The conflicts that a person has still to look at, and settling one."""

from dataclasses import dataclass

from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.records import Records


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


def open_conflicts(records: Records) -> list[OpenConflict]:
    """A copy that has been deleted or given another name has been dealt with."""
    found = []
    for ino in records.conflicted():
        conflict = records.conflict(ino)
        assert conflict is not None
        for link in [link for link in records.links(ino) if conflict.copy_name in (None, link.name)][:1]:
            if conflict.copy_name is None:
                found.append(OpenConflict(ino, link, None, _path(records, link), None, conflict.device))
            else:
                contested = Link(link.parent, conflict.name)
                paths = _path(records, contested), _path(records, link)
                found.append(OpenConflict(ino, contested, link, *paths, conflict.device, conflict.is_incomplete))
    return sorted(found, key=lambda conflict: (conflict.path, conflict.copy_path or b""))


def _path(records: Records, link: Link) -> bytes:
    return (records.path_of(link.parent) + b"/" + link.name).lstrip(b"/")
