"""Shows how far long work has got. The work only names its stage; whoever watches pays for finding a total."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.errors import OceanError
from oceanfs.runtime.remaining_work import RemainingWork

TICK_S = 0.2
FIRST_SURVEY_AGAIN_S = 1.0

WorkSurvey = Callable[[], Awaitable[RemainingWork]]


@dataclass(slots=True, eq=False)
class Stage:
    """One step of long work, with a title and a way to tell how much of it is done."""

    title: str
    unit: str = ""
    total: int | None = None
    count: Callable[[], int] | None = None
    """Reads a counter that only grows. If given, it is used in place of `done`."""
    survey: WorkSurvey | None = None
    """Finds the work that is left, which then gives both the count and the total."""
    done: int = 0

    def add(self, amount: int) -> None:
        self.done += amount

    async def pace(self, amount: int) -> None:
        self.add(amount)
        await trio.lowlevel.checkpoint()


IDLE = Stage("Preparing")


class ProgressGauge:
    """Holds the stage that a piece of long work is in, for anyone who watches it."""

    def __init__(self) -> None:
        self.stage = IDLE

    def begin(
        self,
        title: str,
        unit: str = "",
        total: int | None = None,
        *,
        count: Callable[[], int] | None = None,
        survey: WorkSurvey | None = None,
    ) -> Stage:
        self.stage = Stage(title, unit, total, count, survey)
        return self.stage

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Resets the gauge when the work ends, since its last stage may refer to a set of every block."""
        try:
            yield
        finally:
            self.stage = IDLE


async def report_progress(
    current: Callable[[], Stage], report: Callable[[Stage, int, int | None], Awaitable[None]]
) -> None:
    """Reports the current stage, the amount done and the total, a few times a second until cancelled."""
    while True:
        watch = _StageWatcher(stage := current())
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch.keep_surveying)
            while current() is stage:
                await report(stage, *watch.reading())
                await trio.sleep(TICK_S)
            nursery.cancel_scope.cancel()


class _StageWatcher:
    def __init__(self, stage: Stage) -> None:
        self._stage, self._start = stage, 0 if stage.count is None else stage.count()
        self._left: RemainingWork | None = None
        self._earlier = 0
        """The total of the earlier surveys, all of which is done."""

    def reading(self) -> tuple[int, int | None]:
        if self._left is not None:
            self._left.look_again()
            return self._earlier + self._left.done, self._earlier + self._left.total
        if self._stage.count is not None:
            return self._stage.count() - self._start, None
        return self._stage.done, self._stage.total

    async def keep_surveying(self) -> None:
        """Surveys again whenever all that was found is done, since more may have been written meanwhile."""
        pause_s = FIRST_SURVEY_AGAIN_S
        while self._stage.survey is not None:
            if self._left is None or self._left.done == self._left.total:
                with suppress(OceanError, MissingBlock, OSError):  # the work itself meets that too, and reports it
                    if (found := await self._stage.survey()).total:
                        self._earlier, self._left = self._earlier + (self._left.total if self._left else 0), found
                pause_s *= 2
            await trio.sleep(pause_s)
