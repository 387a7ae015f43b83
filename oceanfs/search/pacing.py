"""Spaces out the index's work, so that programs which use the mount do not feel it."""

import time
from collections.abc import Callable, Sized

import trio

from oceanfs.runtime.foreground import Foreground
from oceanfs.runtime.signal import Signal

TURN_S = 0.002
RESTS_PER_TURN, BUSY_RESTS_PER_TURN = 2, 100
"""So the background takes a third of the daemon's time, and a hundredth while the mount is in use.

A backlog of updates counts as use, since a device that has come back is waiting for it to commit.
"""
BACKLOG_UPDATES = 64
IN_USE_S = 1.0
MAX_REST_S = 2.0


class IndexPacer:
    """Rests in proportion to the work done since the last rest, unless somebody waits for that work."""

    def __init__(self, foreground: Foreground, pending: Sized, changed: Signal, is_awaited: Callable[[], bool]) -> None:
        self._foreground, self._pending, self._changed, self._is_awaited = foreground, pending, changed, is_awaited
        self._began_s = time.monotonic()

    async def pause(self) -> None:
        now_s = time.monotonic()
        if (worked_s := now_s - self._began_s) < TURN_S:
            return
        is_busy = now_s - self._foreground.last_request_s < IN_USE_S or len(self._pending) > BACKLOG_UPDATES
        rests = BUSY_RESTS_PER_TURN if is_busy else RESTS_PER_TURN
        await self._changed.until(self._is_awaited, trio.current_time() + min(rests * worked_s, MAX_REST_S))
        self._began_s = time.monotonic()
