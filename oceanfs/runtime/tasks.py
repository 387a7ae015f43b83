"""How a device's parts wake each other, and stay up."""

import logging
import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

import trio
from trio.lowlevel import Task

from oceanfs.blocks.space import DiskFull

log = logging.getLogger(__name__)

MAX_RESTART_DELAY_S = 10
FULL_DISK_RETRY_S = 0.5


class Signal:
    """Says only that something changed. Each waiter looks at the state itself, so none can miss an event.

    Waking a task costs far more than testing its condition, and most stay false. So a firing wakes one waiter, which
    tests the others' conditions for them.
    """

    def __init__(self) -> None:
        self._waiters: dict[Task, Callable[[], object]] = {}
        self._tester: Task | None = None
        self._branches: list[Signal] = []
        self.firings = 0

    def branch(self) -> "Signal":
        """One that fires whenever this does, and can also fire alone: for frequent news that concerns few."""
        self._branches.append(branch := Signal())
        return branch

    def fire(self) -> None:
        self.firings += 1
        for branch in self._branches:
            branch.fire()
        if self._tester is None and self._waiters:
            self._tester = next(iter(self._waiters))
            self._wake(self._tester)

    async def wait(self, deadline_s: float | None = None) -> None:
        firings = self.firings
        await self.until(lambda: self.firings != firings, deadline_s)

    async def until(self, condition: Callable[[], object], deadline_s: float | None = None) -> None:
        if deadline_s is not None and deadline_s != math.inf:
            with trio.move_on_at(deadline_s):
                await self.until(condition)
            return
        task = trio.lowlevel.current_task()

        def abort(_: object) -> trio.lowlevel.Abort:
            del self._waiters[task]
            return trio.lowlevel.Abort.SUCCEEDED

        while not condition():
            self._waiters[task] = condition
            await trio.lowlevel.wait_task_rescheduled(abort)
            if self._tester is task:
                self._test_waiters()

    async def until_changed(
        self, situation: Callable[[], object], was: object, deadline_s: float | None = None
    ) -> None:
        await self.until(lambda: situation() != was, deadline_s)

    def _test_waiters(self) -> None:
        self._tester = None
        for task, condition in list(self._waiters.items()):
            try:
                is_due = condition()
            except Exception:  # its own task will meet that again
                is_due = True
            if is_due and task in self._waiters:
                self._wake(task)

    def _wake(self, task: Task) -> None:
        del self._waiters[task]
        trio.lowlevel.reschedule(task)


async def supervise(name: str, task: Callable[[], Awaitable[None]]) -> None:
    """Runs a task that should never end, and again if it fails. No background failure may take the mount down."""
    delay_s = 0.1
    while True:
        started_s = trio.current_time()
        try:
            await task()
        except DiskFull:
            log.debug("%s waits for disk space", name)
            delay_s = FULL_DISK_RETRY_S / 2
        except Exception:
            log.exception("%s failed, and will start again", name)
        delay_s = 0.1 if trio.current_time() - started_s > 60 else min(2 * delay_s, MAX_RESTART_DELAY_S)
        await trio.sleep(delay_s)


class Pause:
    """Keeps a background task from its next step for as long as anyone is inside `with hold():`."""

    def __init__(self, signal: Signal) -> None:
        self._signal, self._holders = signal, 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        self._holders += 1
        try:
            yield
        finally:
            self._holders -= 1
            self._signal.fire()

    @property
    def is_free(self) -> bool:
        return not self._holders

    async def until_free(self) -> None:
        await self._signal.until(lambda: self.is_free)


async def first_of(*waits: Callable[[], Awaitable[object]]) -> None:
    async def run(wait: Callable[[], Awaitable[object]]) -> None:
        await wait()
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for wait in waits:
            nursery.start_soon(run, wait)
