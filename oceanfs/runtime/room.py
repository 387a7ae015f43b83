"""Lets a write that finds the disk short wait while another task makes room."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

import trio

from oceanfs.runtime.signal import Signal


@dataclass(eq=False, slots=True)
class RoomRequest:
    """One write's wish for room."""

    needed_bytes: Callable[[], int]
    """What it needs shrinks when buffers are written out."""
    is_met: bool = False
    answered: trio.Event = field(default_factory=trio.Event)


class RoomRequests:
    """The writes that wait for room."""

    def __init__(self) -> None:
        self.waiting: list[RoomRequest] = []
        self.changed = Signal()
        self.forecast: Callable[[], Awaitable[int]] | None = None
        """Says about how much room could be made."""

    async def ask(self, needed_bytes: Callable[[], int]) -> bool:
        """Returns whether there was that much room when the answer was given."""
        self.waiting.append(request := RoomRequest(needed_bytes))
        self.changed.fire()
        try:
            await request.answered.wait()
        finally:
            if request in self.waiting:
                self.waiting.remove(request)
        return request.is_met

    def answer(self, requests: list[RoomRequest], spare_bytes: int) -> None:
        for request in requests:
            request.is_met = request.needed_bytes() <= spare_bytes
            request.answered.set()
        self.waiting = [each for each in self.waiting if not each.answered.is_set()]
