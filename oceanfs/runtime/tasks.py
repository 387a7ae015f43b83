"""Keeps background tasks running, says which keep failing, pauses them, and races them."""

import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import trio

from oceanfs.blocks.space import DiskFull
from oceanfs.runtime.signal import Signal

log = logging.getLogger(__name__)

MAX_RESTART_DELAY_S = 10
FULL_DISK_RETRY_S = 0.5
FAILURES_TO_REPORT = 3
MIN_RECOVERY_S, MAX_RECOVERY_S = 60, 86_400
"""A task has recovered once it has run twice as long as it did before its last failure, within these bounds."""

T = TypeVar("T")
Task = Callable[[], Awaitable[object]]


@dataclass(eq=False, slots=True)
class TaskHealth:
    """One supervised task's failures since it last recovered."""

    name: str
    failures: int = 0
    cause: str = ""
    recovered_at_s: float = 0

    def note_failure(self, error: BaseException, ran_s: float) -> None:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        now_s = trio.current_time()
        self.failures = self.failures + 1 if now_s < self.recovered_at_s else 1
        self.cause = (isinstance(error, OSError) and error.strerror) or type(error).__name__
        self.recovered_at_s = now_s + min(max(2 * ran_s, MIN_RECOVERY_S), MAX_RECOVERY_S)

    @property
    def keeps_failing(self) -> bool:
        return self.failures >= FAILURES_TO_REPORT and trio.current_time() < self.recovered_at_s


_supervised: list[TaskHealth] = []


def failing_tasks() -> list[TaskHealth]:
    """Returns those of this process's supervised tasks that keep failing."""
    return [each for each in _supervised if each.keeps_failing]


async def supervise(name: str, task: Task) -> None:
    """Runs a task that should never end, and restarts it if it fails. No such failure may take the mount down."""
    _supervised.append(health := TaskHealth(name))
    try:
        await _keep_running(task, health)
    finally:
        _supervised.remove(health)


async def _keep_running(task: Task, health: TaskHealth) -> None:
    delay_s = 0.1
    while True:
        started_s = trio.current_time()
        try:
            await task()
        except DiskFull:
            log.debug("%s waits for disk space", health.name)
            delay_s = FULL_DISK_RETRY_S / 2
        except Exception as error:
            log.exception("%s failed, and will start again", health.name)
            health.note_failure(error, trio.current_time() - started_s)
        delay_s = 0.1 if trio.current_time() - started_s > 60 else min(2 * delay_s, MAX_RESTART_DELAY_S)
        await trio.sleep(delay_s)


class Pause:
    """Keeps a background task from its next step for as long as anyone is inside `with pause():`."""

    def __init__(self) -> None:
        self._signal, self._holders = Signal(), 0
        self._yielding: set[trio.CancelScope] = set()
        self._claims = 0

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

    async def yielding(self, work: Callable[[], Awaitable[T]]) -> T:
        """Holds the pause for work that only reads. A claim cancels that, and it begins again afterwards."""
        while True:
            await self._signal.until(lambda: not self._claims)
            with self(), trio.CancelScope() as scope:
                self._yielding.add(scope)
                try:
                    return await work()
                finally:
                    self._yielding.remove(scope)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Says that somebody is waiting for the background task's next step."""
        self._claims += 1
        for scope in self._yielding:
            scope.cancel()
        try:
            yield
        finally:
            self._claims -= 1
            self._signal.fire()

    async def until_free(self) -> None:
        await self._signal.until(lambda: self.is_free)


async def first_of(*waits: Task) -> None:
    async def run(wait: Task) -> None:
        await wait()
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for wait in waits:
            nursery.start_soon(run, wait)
