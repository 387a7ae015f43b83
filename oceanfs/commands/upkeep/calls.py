"""The calls that put a device right, fsck and resume-voting, and the one that follows long work."""

import os

from oceanfs.api.progress import LongTask, Progress
from oceanfs.api.results import FsckReport
from oceanfs.commands.control import Caller, call
from oceanfs.commands.files.calls import path_bytes
from oceanfs.commands.upkeep.catching_up import CatchingUp
from oceanfs.commands.upkeep.fsck import fsck
from oceanfs.device import Device
from oceanfs.runtime.gauge import IDLE, ProgressGauge, Stage, report_progress


class UpkeepCalls:
    def __init__(self, device: Device) -> None:
        self._device = device
        self._checking = ProgressGauge()

    @call
    async def progress(self, work: LongTask, path: str | None, caller: Caller) -> None:
        """Sends readings until the caller hangs up. Totals are worked out here, so unwatched work pays for none."""
        device, catching_up = self._device, CatchingUp(self._device, None if path is None else path_bytes(path))
        collecting = device.collector.gauge
        archiving = device.archiver.repairer.gauge
        stages = {
            LongTask.SYNC: catching_up.stage,
            LongTask.PIN: lambda: catching_up.files,
            LongTask.TAKEOVER: lambda: catching_up.files,
            LongTask.FSCK: lambda: self._checking.stage,
            LongTask.GC: lambda: collecting.stage,
            LongTask.ARCHIVE: lambda: archiving.stage,
            LongTask.OFFLOAD: lambda: archiving.stage if collecting.stage is IDLE else collecting.stage,
        }

        async def report(stage: Stage, done: int, total: int | None) -> None:
            await caller.emit(Progress(stage.title, stage.unit, done, total))

        await report_progress(stages[work], report)

    @call
    async def fsck(self, repair: bool) -> FsckReport:
        found = await fsck(self._device, repair=repair, gauge=self._checking)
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
        was_abstaining = not self._device.eligibility.may_vote()
        self._device.eligibility.vouch()
        return was_abstaining
