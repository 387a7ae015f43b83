"""`resolve`: settles a conflict by keeping one side."""

import os
import time

from oceanfs.errors import OceanError
from oceanfs.merge.conflicts import OpenConflict, open_conflicts
from oceanfs.replica.folder import Folder
from oceanfs.replica.side_edit import SideEdit
from oceanfs.volume.companions import beside, companions
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.records import Records
from oceanfs.volume.saves import vacant_lineage


async def resolve(folder: Folder, path: bytes, *, keep_copy: bool) -> None:
    edit = await folder.fetcher.retrying(SideEdit, folder)
    await edit.do(_resolve, edit.records, path, keep_copy)
    await edit.publish()


def _resolve(records: Records, path: bytes, keep_copy: bool) -> None:
    shown = repr("/" + os.fsdecode(path))
    conflicts = [each for each in open_conflicts(records) if path in (each.path, each.copy_path)]
    if not conflicts:
        raise OceanError(f"{shown} has no conflict; see `oceanfs-ctl conflicts`.")
    if keep_copy:
        copies = [each for each in conflicts if each.copy_link is not None]
        if not copies:
            raise OceanError(f"{shown} was kept against a delete and has no copy; keep the original, or delete it.")
        if len(copies) > 1:
            raise OceanError(f"{shown} has {len(copies)} conflict copies; name the copy to keep, or keep the original.")
        _keep_copy(records, copies[0])
        return
    for conflict in conflicts:
        records.set_conflict(conflict.ino, None)
        if conflict.copy_link is not None:
            if records.entry(*conflict.link) is None:
                raise OceanError(f"The original of {shown} is gone; keep the copy, or delete it.")
            _remove(records, conflict.ino, conflict.copy_link)


def _keep_copy(records: Records, conflict: OpenConflict) -> None:
    assert conflict.copy_link is not None
    original, lineage, now_ns = records.entry(*conflict.link), None, time.time_ns()
    if original is not None:
        lineage = vacant_lineage(records, original)
        _remove(records, original, conflict.link)
    for suffix, ino in {b"": conflict.ino, **companions(records, conflict.copy_link)}.items():
        records.unlink(ino, beside(conflict.copy_link, suffix))
        if (stale := records.entry(*beside(conflict.link, suffix))) is not None:
            _remove(records, stale, beside(conflict.link, suffix))
        records.link(ino, beside(conflict.link, suffix), now_ns)
    records.set_conflict(conflict.ino, None)
    if lineage is not None and records[conflict.ino].is_file:
        records.succeed(conflict.ino, lineage)


def _remove(records: Records, ino: Ino, link: Link) -> None:
    """A database goes with its companions."""
    if records[ino].children:
        raise OceanError(f"{os.fsdecode(link.name)!r} is a directory with files in it; move or delete it yourself.")
    for suffix, each in {b"": ino, **companions(records, link)}.items():
        records.remove(each, beside(link, suffix), time.time_ns())
