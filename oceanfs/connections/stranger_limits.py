"""Bounds the time and the log space that callers can use up before they are known to be members."""

import logging
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

log = logging.getLogger(__name__)

BURST_CALLS, CALLS_PER_S = 64, 100
REST_PER_WORK = 4
"""The rest after a stranger's work is this many times as long, so strangers get at most a fifth of the time."""
COMPLAINT_INTERVAL_S = 60
MAX_COMPLAINT_LENGTH = 200


class StrangerLimits:
    """Limits the rate of handshakes, the time spent on what strangers send, and the complaints in the log."""

    def __init__(self) -> None:
        self._paid_until_s = self._rested_at_s = self._complained_at_s = -math.inf
        self._turn = trio.StrictFIFOLock()

    async def pace_handshake(self) -> None:
        self._paid_until_s = max(self._paid_until_s, trio.current_time()) + 1 / CALLS_PER_S
        await trio.sleep_until(self._paid_until_s - BURST_CALLS / CALLS_PER_S)

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Runs, one at a time and with rests between, work that does not wait and whose cost a stranger chooses."""
        async with self._turn:
            await trio.sleep_until(self._rested_at_s)
            started_s = time.thread_time()
            try:
                yield
            finally:
                self._rested_at_s = trio.current_time() + REST_PER_WORK * (time.thread_time() - started_s)

    def complain(self, refusal: BaseException) -> None:
        if trio.current_time() >= self._complained_at_s + COMPLAINT_INTERVAL_S:
            self._complained_at_s = trio.current_time()
            log.warning("a stranger was dropped (logged once a minute): %.*s", MAX_COMPLAINT_LENGTH, refusal)
