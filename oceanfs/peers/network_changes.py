"""Notices that this machine has joined another network, or has woken from suspend."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Self

import trio

from oceanfs.net.interfaces import attachment, open_netlink
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.ticks import next_tick_s
from oceanfs.syscalls import clock_change_timer

log = logging.getLogger(__name__)

TICK_S = 1
"""How often the network and the clocks are checked where the kernel does not tell of their changes."""
FREEZE_TICK_S = 5
SETTLE_S = 0.1
"""Joining a network is a burst of changes, which this gathers into one or two."""
MIN_SUSPEND_S, MIN_FREEZE_S = 1, FREEZE_TICK_S + 9
MAX_DRAINED = 1024


@dataclass(frozen=True, slots=True)
class ClockReading:
    """Three clocks at one moment. Only `running_s` stands still while the machine is suspended."""

    running_s: float
    boot_s: float
    wall_s: float

    @classmethod
    def now(cls) -> Self:
        return cls(time.monotonic(), time.clock_gettime(time.CLOCK_BOOTTIME), time.time())

    def has_slept_since(self, earlier: Self) -> bool:
        """A paused virtual machine shows only in the wall clock, and a frozen process only in a tick that is late."""
        ran_s = self.running_s - earlier.running_s
        missed_s = max(self.boot_s - earlier.boot_s, self.wall_s - earlier.wall_s) - ran_s
        return missed_s >= MIN_SUSPEND_S or ran_s >= MIN_FREEZE_S


class NetworkChanges:
    """Counts the moments after which an old connection may be dead, and a call that failed may succeed."""

    def __init__(self) -> None:
        self.changed = Signal()
        self.count = 0

    def note(self) -> None:
        self.count += 1
        self.changed.fire()

    async def watch(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._watch_interfaces)
            nursery.start_soon(self._watch_clocks)

    async def _watch_interfaces(self) -> None:
        """Netlink says only when to look. Most of its messages, such as a container's new link, change nothing."""
        with ExitStack() as stack:
            try:
                netlink = stack.enter_context(open_netlink())
            except OSError as error:
                log.info("netlink cannot be used (%s), so the network is checked every %s s", error.strerror, TICK_S)
                netlink = None
            known = attachment()
            while True:
                if netlink is None:
                    await trio.sleep(TICK_S)
                else:
                    await trio.lowlevel.wait_readable(netlink)
                    await trio.sleep(SETTLE_S)
                    with suppress(OSError):  # It is empty, or has overflowed.
                        for _ in range(MAX_DRAINED):
                            netlink.recv(1)
                if known != (known := attachment()):
                    log.info("this machine's network has changed")
                    self.note()

    async def _watch_clocks(self) -> None:
        """The kernel tells of a resume and of a step of the wall clock. Only a freeze needs a tick."""
        reading = ClockReading.now()
        while True:
            with _clock_alarm() as alarm:
                has_rung = False
                while not has_rung:
                    earlier, reading = reading, ClockReading.now()
                    if reading.has_slept_since(earlier):
                        log.info("this machine has woken")
                        self.note()
                    if alarm is None:
                        await trio.sleep(TICK_S)
                        continue
                    with trio.move_on_at(next_tick_s(FREEZE_TICK_S)):
                        await trio.lowlevel.wait_readable(alarm)
                        has_rung = True


@contextmanager
def _clock_alarm() -> Iterator[int | None]:
    try:
        alarm = clock_change_timer()
    except OSError:
        alarm = None
    try:
        yield alarm
    finally:
        if alarm is not None:
            os.close(alarm)
