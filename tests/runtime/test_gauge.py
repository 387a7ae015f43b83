"""The totals behind the progress bars of fsck and gc."""

from random import Random

import trio

from oceanfs.commands.upkeep.fsck import fsck
from oceanfs.runtime.gauge import ProgressGauge, Stage, report_progress
from oceanfs.runtime.remaining_work import RemainingWork
from testkit.lone_voter import found, running


class Recording(ProgressGauge):
    def __init__(self):
        super().__init__()
        self.stages = {}

    def begin(self, title, *arguments, **options):
        self.stages[title] = super().begin(title, *arguments, **options)
        return self.stage


async def test_fsck_counts_every_stored_byte_and_gc_the_packs_that_it_empties(tmp_path):
    found(tmp_path / "store")
    async with running(tmp_path / "store") as solo:
        for seed in range(2):
            solo.put("file", Random(seed).randbytes(300_000))
            await solo.commit()
        await fsck(solo.device, repair=False, gauge=(gauge := Recording()))
        reading = gauge.stages["Reading back"]
        assert 600_000 < reading.done == reading.total < 700_000

        await solo.drop_history()
        collector, remainders = solo.device.collector, []
        collector.gauge = gauge

        async def survey_the_sweep():
            while "Freeing space" not in gauge.stages:
                await trio.lowlevel.checkpoint()
            remainders.append(await gauge.stages["Freeing space"].survey())

        async with trio.open_nursery() as nursery:
            nursery.start_soon(survey_the_sweep)
            await collector.collect(force=False)
        remainders[0].look_again()
        assert 600_000 < remainders[0].done == remainders[0].total < 700_000


async def test_a_total_appears_when_it_is_known_and_grows_with_what_is_found_later(autojump_clock):
    surveys, finished, readings = iter([{"a": 3, "b": 4}, {"c": 5}]), set(), []

    async def survey():
        await trio.sleep(1)
        return RemainingWork.of(next(surveys, {}), finished.intersection)

    async def report(stage, done, total):
        if (done, total) not in readings:
            readings.append((done, total))
            finished.update({(0, 7): "a", (3, 7): "b", (7, 12): "c"}.get((done, total), ""))

    stage = Stage("Fetching", "bytes", survey=survey)
    with trio.move_on_after(60):
        await report_progress(lambda: stage, report)
    assert readings == [(0, None), (0, 7), (3, 7), (7, 7), (7, 12), (12, 12)]
