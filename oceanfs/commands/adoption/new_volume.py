"""Checks a directory that is to be moved into a volume that does not exist yet, so that a refusal makes none."""

import os
from pathlib import Path

from oceanfs.api.mount_table import mountpoints_below
from oceanfs.api.wording import in_units
from oceanfs.blocks.space import START_BYTES, reserve_bytes_on
from oceanfs.commands.adoption.receipts import Source
from oceanfs.commands.adoption.survey import ENTRY_BYTES, Survey
from oceanfs.errors import OceanError


def require_nothing_mounted_below(mountpoint: Path) -> None:
    if below := mountpoints_below(mountpoint):
        raise OceanError(f"A filesystem is mounted on {str(below[0])!r}, which would be hidden; unmount it first.")


def check_before_founding(mountpoint: Path, state: Path) -> None:
    require_nothing_mounted_below(mountpoint)
    survey = Survey({}, ())
    for _ in survey.run([Source(os.fsencode(mountpoint))]):
        pass
    disk = os.statvfs(next(each for each in (state, *state.parents) if each.exists()))
    spare_bytes = disk.f_bavail * disk.f_frsize - reserve_bytes_on(disk) - START_BYTES
    needed_bytes = survey.waiting_bytes + ENTRY_BYTES * len(survey.waiting)
    if survey.waiting_bytes and disk.f_blocks and needed_bytes > spare_bytes:
        raise OceanError(
            f"Moving {str(mountpoint)!r} in needs {in_units(needed_bytes)} in {state}, whose disk has "
            f"{in_units(max(spare_bytes, 0))} to spare; free some space, or choose another disk with --state."
        )
