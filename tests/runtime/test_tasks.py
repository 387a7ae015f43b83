"""A task that keeps failing is named until it recovers."""

import errno

import pytest
import trio

from oceanfs.blocks.space import DiskFull
from oceanfs.runtime.tasks import failing_tasks, supervise


def named():
    return [(each.name, each.failures, each.cause) for each in failing_tasks()]


def failing(error, times, after_s=0):
    left = [error] * times

    async def task():
        await trio.sleep(after_s if left else float("inf"))
        raise left.pop()

    return task


@pytest.mark.parametrize("after_s", [0, 3600], ids=["at once", "at its hourly step"])
async def test_a_task_is_named_from_its_third_failure_in_a_row_until_it_recovers(autojump_clock, nursery, after_s):
    error = ExceptionGroup("of a nursery", [OSError(errno.EIO, "Input/output error")])
    nursery.start_soon(supervise, "Thinner.run", failing(error, 3, after_s))
    await trio.sleep(2 * after_s + 0.5)
    assert named() == []
    await trio.sleep(after_s + 30)
    assert named() == [("Thinner.run", 3, "Input/output error")]
    await trio.sleep(2 * after_s + 60)
    assert named() == []


async def test_rare_failures_a_full_disk_and_a_task_that_has_ended_are_not_named(autojump_clock, nursery):
    nursery.start_soon(supervise, "weekly", failing(KeyError(), 3, 7 * 86_400))
    nursery.start_soon(supervise, "waiting", failing(DiskFull(), 9))
    with trio.move_on_after(10):
        await supervise("ended", failing(KeyError(), 9))
    assert named() == []
    await trio.sleep(21 * 86_400)
    assert named() == []
