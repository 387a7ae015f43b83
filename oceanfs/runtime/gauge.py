"""Where long work has got to. The work only says which stage it is in; whoever watches pays for finding a total."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.packs import Position
from oceanfs.errors import OceanError
from oceanfs.runtime.remaining_work import RemainingWork

TICK_S = 0.2
FIRST_SURVEY_AGAIN_S = 1.0

WorkSurvey = Callable[[], Awaitable[RemainingWork]]


@dataclass(slots=True, eq=False)
class Stage:
    title: str
    unit: str = ""
    total: int | None = None
    count: Callable[[], int] | None = None
    """A counter that only grows, in place of `done`."""
    survey: WorkSurvey | None = None
    """Finds what is left, which then gives both the count and the total."""
    done: int = 0

    async def pace(self, amount: int) -> None:
        self.done += amount
        await trio.lowlevel.checkpoint()


IDLE = Stage("Preparing")


class ProgressGauge:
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
        """Lets go of the last stage, which may refer to a set of every block."""
        try:
            yield
        finally:
            self.stage = IDLE


def size_of_pack(end: Position) -> int:
    return end & 0xFFFFFFFF


async def report_progress(
    current: Callable[[], Stage], report: Callable[[Stage, int, int | None], Awaitable[None]]
) -> None:
    """Reports the stage, how much is done and of how much, a few times a second and for ever."""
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
        """What former surveys found, which is all done."""

    def reading(self) -> tuple[int, int | None]:
        if self._left is not None:
            self._left.look_again()
            return self._earlier + self._left.done, self._earlier + self._left.total
        if self._stage.count is not None:
            return self._stage.count() - self._start, None
        return self._stage.done, self._stage.total

    async def keep_surveying(self) -> None:
        """Again whenever all that was found is done, since more may have been written meanwhile."""
        pause_s = FIRST_SURVEY_AGAIN_S
        while self._stage.survey is not None:
            if self._left is None or self._left.done == self._left.total:
                with suppress(OceanError, MissingBlock, OSError):  # the work itself meets that too, and reports it
                    if (found := await self._stage.survey()).total:
                        self._earlier, self._left = self._earlier + (self._left.total if self._left else 0), found
                pause_s *= 2
            await trio.sleep(pause_s)
