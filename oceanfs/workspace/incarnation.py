"""Tells apart the updates of two copies of one device, which may have the same counters."""

import os
import time

from oceanfs.encoding.shapes import MAX_INTEGER

CLOCK_STEP_NS = 5 * 10**9


class Incarnation:
    """A random number that is never stored, so that a copy of the state directory draws another.

    A virtual machine that goes back to a snapshot brings back its memory too. That shows as a step of the clock.
    """

    def __init__(self) -> None:
        self._number, self._booted_ns = 0, 0

    def number(self) -> int:
        booted_ns = time.time_ns() - time.clock_gettime_ns(time.CLOCK_BOOTTIME)
        if not self._number or abs(booted_ns - self._booted_ns) > CLOCK_STEP_NS:
            self._number = 1 + int.from_bytes(os.urandom(8)) % MAX_INTEGER
        self._booted_ns = booted_ns
        return self._number
