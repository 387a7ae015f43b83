"""Keeps background tasks running, pauses them, and races them."""

import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

import trio

from oceanfs.blocks.space import DiskFull
from oceanfs.runtime.signal import Signal

log = logging.getLogger(__name__)

MAX_RESTART_DELAY_S = 10
FULL_DISK_RETRY_S = 0.5


Task = Callable[[], Awaitable[object]]


async def supervise(name: str, task: Task) -> None:
    """Runs a task that should never end, and restarts it if it fails. No such failure may take the mount down."""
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
    """Keeps a background task from its next step for as long as anyone is inside `with pause():`."""

    def __init__(self) -> None:
        self._signal, self._holders = Signal(), 0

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


async def first_of(*waits: Task) -> None:
    async def run(wait: Task) -> None:
        await wait()
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for wait in waits:
            nursery.start_soon(run, wait)
