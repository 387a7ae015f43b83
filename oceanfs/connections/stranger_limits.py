"""Bounds the time and the log space that callers can use up before they are known to be members."""

import logging
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from functools import partial

import trio

log = logging.getLogger(__name__)

MAX_STRANGERS = 64
BURST_CALLS, CALLS_PER_S = 64, 100
REST_PER_WORK = 4
"""The rest after a stranger's work is this many times as long, so strangers get at most a fifth of the time."""
COMPLAINT_INTERVAL_S = 60
MAX_COMPLAINT_LENGTH = 200


class StrangerLimits:
    """Limits the number of strangers, their handshakes, the time spent on what they send, and the log of them."""

    def __init__(self) -> None:
        self._paid_until_s = self._rested_at_s = self._complained_at_s = -math.inf
        self._turn = trio.StrictFIFOLock()
        self._hosts: dict[trio.CancelScope, str] = {}
        """The callers not yet known to be members, oldest first, with the host of each."""

    @contextmanager
    def counting(self, host: str) -> Iterator[Callable[[], object]]:
        """Counts a caller as a stranger, whose block may be cancelled, until what is yielded is called."""
        if len(self._hosts) >= MAX_STRANGERS:
            self._drop_one()
        with trio.CancelScope() as scope:
            self._hosts[scope] = host
            forget = partial(self._hosts.pop, scope, None)
            try:
                yield forget
            finally:
                forget()

    def has_half_from(self, host: str) -> bool:
        return sum(each == host for each in self._hosts.values()) >= MAX_STRANGERS // 2

    def _drop_one(self) -> None:
        """Drops the oldest stranger from the busiest host, so that idle connections cannot keep a member out."""
        ((host, _),) = Counter(self._hosts.values()).most_common(1)
        scope = next(scope for scope, each in self._hosts.items() if each == host)
        del self._hosts[scope]
        scope.cancel()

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
