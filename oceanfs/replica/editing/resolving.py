"""`resolve`: settles a conflict by keeping one side."""

import os
import time

from oceanfs.errors import OceanError
from oceanfs.merge.conflicts import discard, open_conflicts, promote
from oceanfs.replica.editing.side_edit import SideEdit
from oceanfs.replica.folder import Folder
from oceanfs.volume.records import Records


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
        promote(records, copies[0].ino, time.time_ns())
        return
    for conflict in conflicts:
        records.set_conflict(conflict.ino, None)
        if conflict.copy_link is not None:
            if records.entry(*conflict.link) is None:
                raise OceanError(f"The original of {shown} is gone; keep the copy, or delete it.")
            discard(records, conflict.ino, conflict.copy_link, time.time_ns())
