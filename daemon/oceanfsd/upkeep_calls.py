"""The calls that put a device right: fsck and resume-voting."""

import os

from oceanfs.api.results import FsckReport
from oceanfs.replica.device import Device
from oceanfs.replica.fsck import fsck
from oceanfsd.control import call


class UpkeepCalls:
    def __init__(self, device: Device) -> None:
        self._device, self._parts = device, device.parts

    @call
    async def fsck(self, repair: bool) -> FsckReport:
        found = await fsck(self._device, repair=repair)
        return FsckReport(
            clean=not (found.lost or found.faults),
            damaged_blocks=len(found.lost),
            repaired_blocks=found.repaired,
            paths=tuple(os.fsdecode(path) or "." for path in found.paths),
            snapshots=tuple(map(os.fsdecode, found.snapshots)),
            versions=tuple(found.versions),
            faults=tuple(found.faults),
        )

    @call
    async def resume_voting(self) -> bool:
        was_abstaining = not self._parts.standing.may_vote()
        self._parts.standing.vouch()
        self._parts.signal.fire()
        return was_abstaining
