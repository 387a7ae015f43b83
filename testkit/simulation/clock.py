"""Virtual time: a queue of things to do, taken in order."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass

MAX_EVENTS = 1_000_000


class Runaway(AssertionError):
    """A run took more events than any run that makes progress needs."""


@dataclass(slots=True)
class Timer:
    """An action that is due at some virtual time, and can be cancelled."""

    action: Callable[[], None] | None

    def cancel(self) -> None:
        self.action = None


class Clock:
    """Runs timers in the order of their virtual times."""

    def __init__(self) -> None:
        self.now_s, self.max_events = 0.0, MAX_EVENTS
        self._queue: list[tuple[float, int, Timer]] = []
        self._order = itertools.count()

    def at(self, time_s: float, action: Callable[[], None]) -> Timer:
        """Things due at the same time happen in the order in which they were asked for."""
        assert time_s >= self.now_s
        timer, order = Timer(action), next(self._order)
        if order > self.max_events:
            raise Runaway(f"The run took more than {self.max_events} events.")
        heapq.heappush(self._queue, (time_s, order, timer))
        return timer

    def after(self, delay_s: float, action: Callable[[], None]) -> Timer:
        return self.at(self.now_s + delay_s, action)

    def run_for(self, duration_s: float) -> None:
        end_s = self.now_s + duration_s
        self.run_until_idle(duration_s)
        self.now_s = end_s

    def run_until_idle(self, limit_s: float) -> bool:
        """Whether there was nothing left to do within `limit_s`. Time stops at the last thing done."""
        end_s = self.now_s + limit_s
        while self._queue and self._queue[0][0] <= end_s:
            time_s, _, timer = heapq.heappop(self._queue)
            if timer.action is not None:
                self.now_s = time_s
                timer.action()
        return all(timer.action is None for _, _, timer in self._queue)
