"""Runs production coroutines on the virtual clock, without trio, whose scheduler would take most of a run's time.

The coroutines may wait only in `Signals.until`, which `on_virtual_clock` replaces, and in `sleep`.
"""

import math
import random
import time
import types
from collections.abc import Callable, Coroutine, Generator, Iterator
from contextlib import contextmanager

import trio
from pytest import MonkeyPatch

from oceanfs.runtime.signal import Signals
from testkit.simulation.clock import Timer
from testkit.simulation.world import Host, World

_NO_SIGNALS = Signals()


@types.coroutine
def _until(signals: Signals, condition: Callable[[], object], deadline_s: float = math.inf) -> Generator:
    return (yield signals, condition, deadline_s)


async def sleep(duration_s: float) -> None:
    await _until(_NO_SIGNALS, bool, trio.current_time() + duration_s)


@contextmanager
def on_virtual_clock(world: World) -> Iterator[None]:
    """Gives the production code the world's time and chance, and has it wait in a `Scheduler`."""
    clock = world.clock
    with MonkeyPatch.context() as patch:
        patch.setattr(Signals, "until", _until)
        patch.setattr(trio, "current_time", lambda: clock.now_s)
        patch.setattr(time, "time_ns", lambda: int(clock.now_s * 1e9))
        patch.setattr(time, "monotonic_ns", time.time_ns)
        patch.setattr(random, "uniform", world.random.uniform)
        yield


class Task:
    """One coroutine, and what it waits for. As in production, only a signal that it names has its condition tested."""

    def __init__(self, function: Callable[[], Coroutine]) -> None:
        self._function, self._coroutine = function, None
        self._signals, self._condition, self.deadline_s = _NO_SIGNALS, lambda: True, math.inf
        self._firings = -1

    def resume_if_due(self, now_s: float) -> bool:
        if (firings := self._signals.firings) == self._firings and now_s < self.deadline_s:
            return False
        self._firings = firings
        if not (holds := bool(self._condition())) and now_s < self.deadline_s:
            return False
        if self._coroutine is None:
            self._coroutine, holds = self._function(), None
        self._signals, self._condition, self.deadline_s = self._coroutine.send(holds)
        self._firings = -1
        return True


class Scheduler:
    """The tasks of one process. None of them ever ends, but a task can be taken out of `tasks`."""

    def __init__(self, host: Host, longest_delay_s: float) -> None:
        self._host, self._longest_delay_s = host, longest_delay_s
        self.tasks: list[Task] = []
        self._alarm: Timer | None = None
        self._alarm_s, self._is_woken = math.inf, False

    def wake(self) -> None:
        """Has the tasks run in a moment. Whatever else happens until then is acted on together with this."""
        if not self._is_woken:
            self._is_woken = True
            self._host.after(self._host.world.random.random() * self._longest_delay_s, self._run)

    def _run(self) -> None:
        """Runs the tasks, starting with any one of them, until all are waiting."""
        world, tasks, self._is_woken = self._host.world, self.tasks, True
        now_s, place, idle = world.clock.now_s, int(world.random.random() * len(tasks)), 0
        while idle < len(tasks):
            place = (place + 1) % len(tasks)
            idle = 0 if tasks[place].resume_if_due(now_s) else idle + 1
        self._is_woken = False
        if (due_s := min([task.deadline_s for task in tasks], default=math.inf)) != self._alarm_s:
            if self._alarm is not None:
                self._alarm.cancel()
            self._alarm_s, self._alarm = due_s, None if due_s == math.inf else self._host.at(due_s, self._run)
