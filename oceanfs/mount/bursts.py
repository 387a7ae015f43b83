"""Serves a burst of requests without going through trio's scheduler for each.

For every request pyfuse3 takes a lock and waits for the device to be readable. Under trio that is two passes of the
scheduler, which cost more than most handlers. pyfuse3 reaches both through its attribute `trio`, which its own asyncio
support replaces. So does this, with a lock and a wait that yield only when they must.
"""

import resource
import select
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace

import pyfuse3
import trio

SLICE_S = 0.001
"""The daemon's other tasks get a turn this often, while their own turns are short."""
LINGER_S = 0.0002
"""A program's next request usually comes this soon after the answer to its last."""
CROWDED_S = 0.01
"""For this long after being preempted, the thread assumes that others want its core, and does not spin."""
MAX_SLICE_S, MAX_LINGER_S = 0.02, 0.002
"""After other tasks have had a long turn, the mount gets one too, or each request of a listing would wait for one."""
_SELECT_LIMIT = 1024


class _BurstLock:
    """The lock on reading the next request. A task that never had to wait in its handler takes it without yielding."""

    def __init__(self) -> None:
        self._is_taken = False
        self._waiting = trio.lowlevel.ParkingLot()

    async def __aenter__(self) -> None:
        while self._is_taken:
            await self._waiting.park()
        self._is_taken = True

    async def __aexit__(self, *_: object) -> None:
        self._is_taken = False
        if self._waiting:
            self._waiting.unpark()


class _RequestWaiter:
    def __init__(self) -> None:
        self._slice_ends_s, self._linger_s = 0.0, LINGER_S
        self._preemptions, self._crowded_until_s = 0, 0.0

    async def wait_readable(self, descriptor: int) -> None:
        if (now_s := time.monotonic()) >= self._slice_ends_s:
            if (preemptions := resource.getrusage(resource.RUSAGE_THREAD).ru_nivcsw) != self._preemptions:
                self._preemptions, self._crowded_until_s = preemptions, now_s + CROWDED_S
            await self._after(trio.lowlevel.checkpoint)
        if descriptor >= _SELECT_LIMIT or not self._comes_soon((descriptor,)):
            await self._after(trio.lowlevel.wait_readable, descriptor)

    async def _after(self, others_turn: Callable[..., Awaitable[None]], *arguments: int) -> None:
        before_s = time.thread_time()
        await others_turn(*arguments)
        others_s = time.thread_time() - before_s
        self._slice_ends_s = time.monotonic() + min(max(others_s, SLICE_S), MAX_SLICE_S)
        self._linger_s = min(max(others_s / 10, LINGER_S), MAX_LINGER_S)

    def _comes_soon(self, descriptors: tuple[int]) -> bool:
        """Whether a request comes within the linger. It spins if the core is free, since waking outlasts a handler."""
        if (now_s := time.monotonic()) < self._crowded_until_s:
            return bool(select.select(descriptors, (), (), self._linger_s)[0])
        while not select.select(descriptors, (), (), 0)[0]:
            if time.monotonic() >= now_s + self._linger_s:
                return False
        return True


@contextmanager
def serving_in_bursts() -> Iterator[None]:
    lowlevel = SimpleNamespace(**vars(trio.lowlevel) | {"wait_readable": _RequestWaiter().wait_readable})
    vars(pyfuse3)["trio"] = SimpleNamespace(**vars(trio) | {"Lock": _BurstLock, "lowlevel": lowlevel})
    try:
        yield
    finally:
        vars(pyfuse3)["trio"] = trio
