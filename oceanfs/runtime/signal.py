"""How one task waits for another to change something.

A part that has state for others to watch has a `Signal`, usually called `changed`. The signal carries no message:
each waiter tests a condition on the state itself, so none can miss an event. A waiter names the signal of every part
that its condition reads, as in `await (ledger.changed | peers.changed).until(has_quorum)`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import trio


class Signals:
    """Any number of signals, waited on together."""

    def __init__(self, *members: "Signal") -> None:
        self._members = members

    def __or__(self, other: "Signals") -> "Signals":
        return Signals(*dict.fromkeys((*self._members, *other._members)))

    @property
    def firings(self) -> int:
        return sum([member._firings for member in self._members])

    async def until(self, condition: Callable[[], object], deadline_s: float = math.inf) -> bool:
        """Waits until the condition holds or the deadline passes, and returns whether it holds.

        This is always a checkpoint, so a loop around it cannot starve the other tasks or outlast a cancellation.
        """
        if deadline_s != math.inf:
            with trio.move_on_at(deadline_s):
                return await self.until(condition)
            return bool(condition())
        if condition():
            await trio.lowlevel.checkpoint()
        else:
            await self._sleep(condition)
        while not condition():
            await self._sleep(condition)
        return True

    async def until_changed(self, situation: Callable[[], object], was: object, deadline_s: float = math.inf) -> None:
        await self.until(lambda: situation() != was, deadline_s)

    async def wait(self, deadline_s: float = math.inf) -> None:
        """Waits for the next firing, or the deadline."""
        await self.until_changed(lambda: self.firings, self.firings, deadline_s)

    async def _sleep(self, condition: Callable[[], object]) -> None:
        waiter = _Waiter(trio.lowlevel.current_task(), condition, self._members)
        for member in self._members:
            member._waiters[waiter] = None
        await trio.lowlevel.wait_task_rescheduled(waiter.abort)
        if waiter.tests_for is not None:
            waiter.tests_for._test_waiters()


class Signal(Signals):
    """Says that its owner's state has changed.

    Waking a task costs far more than testing its condition, and most conditions stay false. So a firing wakes one
    waiter, which tests the conditions of the others for them.
    """

    def __init__(self) -> None:
        super().__init__(self)
        self._waiters: dict[_Waiter, None] = {}
        self._firings, self._has_tester = 0, False

    def fire(self) -> None:
        self._firings += 1
        if self._waiters and not self._has_tester:
            tester = next(iter(self._waiters))
            tester.tests_for, self._has_tester = self, True
            tester.wake()

    def _test_waiters(self) -> None:
        self._has_tester = False
        for waiter in list(self._waiters):
            try:
                is_due = waiter.condition()
            except Exception:  # The waiter's own task will meet the error again.
                is_due = True
            if is_due and waiter in self._waiters:
                waiter.wake()


@dataclass(eq=False, slots=True)
class _Waiter:
    task: trio.lowlevel.Task
    condition: Callable[[], object]
    signals: tuple[Signal, ...]
    tests_for: Signal | None = None

    def wake(self) -> None:
        self.abort(None)
        trio.lowlevel.reschedule(self.task)

    def abort(self, _: object) -> trio.lowlevel.Abort:
        for signal in self.signals:
            del signal._waiters[self]
        return trio.lowlevel.Abort.SUCCEEDED
