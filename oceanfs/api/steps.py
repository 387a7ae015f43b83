"""Work on a socket that never blocks: it yields what it is waiting for, and a driver does the waiting.

So plain code and trio code share everything but their drivers.
"""

import select
import socket
import time
from collections.abc import Generator
from contextlib import closing
from typing import TypeVar, cast

T = TypeVar("T")

Steps = Generator[tuple[socket.socket, int] | None, None, T]
"""Each step yields a socket with the poll event to wait for, or None to pause while the daemon's backlog is full."""

BACKLOG_RETRY_S = 0.005
MAX_POLL_MS = (1 << 31) - 1


def run_blocking(steps: Steps[T], timeout_s: float | None = None) -> T:
    """Raises `TimeoutError` if any one wait on the socket takes longer than `timeout_s`."""
    paused_s = 0.0
    with closing(steps):
        while True:
            try:
                wait = next(steps)
            except StopIteration as finished:
                return cast(T, finished.value)
            if wait is None:
                if timeout_s is not None and (paused_s := paused_s + BACKLOG_RETRY_S) > timeout_s:
                    raise TimeoutError
                time.sleep(BACKLOG_RETRY_S)
            else:
                poll = select.poll()
                poll.register(*wait)
                if not poll.poll(timeout_s and min(timeout_s * 1000, MAX_POLL_MS)):
                    raise TimeoutError


async def run_in_trio(steps: Steps[T]) -> T:
    """Cancelling this closes the connection, and the daemon then drops the work."""
    import trio

    with closing(steps):
        await trio.lowlevel.checkpoint()
        while True:
            try:
                wait = next(steps)
            except StopIteration as finished:
                return cast(T, finished.value)
            if wait is None:
                await trio.sleep(BACKLOG_RETRY_S)
            elif wait[1] == select.POLLIN:
                await trio.lowlevel.wait_readable(wait[0])
            else:
                await trio.lowlevel.wait_writable(wait[0])
