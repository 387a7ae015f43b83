"""Finds the step of history in which something came to be true."""

from collections.abc import Callable

import trio

from oceanfs.commands.history.steps_back import HistoryStep, HistorySteps
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.volume.records import Records

MAX_WALKED_STEPS = 2000

StateTest = Callable[[Records], bool]


async def step_by_bisection(steps: HistorySteps, fetcher: Fetcher, holds: StateTest) -> HistoryStep | None:
    """Is for what stays true once it is."""
    for position in range(steps.last_position, steps.newest_version, -1):
        if (step := await _step_at(steps, fetcher, position)) is None or await fetcher.retrying(_begins, step, holds):
            return step
    low, high, found = 0, steps.newest_version, None
    while low < high:
        step = await _step_at(steps, fetcher, middle := (low + high + 1) // 2)
        if step is not None and await fetcher.retrying(holds, step.after):
            high, found = step.position - 1, step
        else:
            low = middle
    return found if found is not None and await fetcher.retrying(_begins, found, holds) else None


async def step_by_walking(steps: HistorySteps, fetcher: Fetcher, position: int, holds: StateTest) -> HistoryStep | None:
    """Returns the last such step, up to that position."""
    for _ in range(MAX_WALKED_STEPS):
        if (step := await _step_at(steps, fetcher, position)) is None or await fetcher.retrying(_begins, step, holds):
            return step
        position = step.position - 1
    return None


async def _step_at(steps: HistorySteps, fetcher: Fetcher, position: int) -> HistoryStep | None:
    await trio.lowlevel.checkpoint()
    return await fetcher.retrying(steps.at_or_before, position)


def _begins(step: HistoryStep, holds: StateTest) -> bool:
    return holds(step.after) and not holds(step.before)
