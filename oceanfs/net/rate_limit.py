"""Holds one direction of all a device's connections to a rate."""

import math

import trio

PIECE_S = 0.05
"""Connections take turns of at most this long, so each is heard from often, however low the rate."""


class RateLimit:
    """Makes connections take turns, and wait after each piece. A `bytes_per_s` of 0 is no limit."""

    def __init__(self) -> None:
        self.bytes_per_s = 0
        self._turn = trio.StrictFIFOLock()
        self._paid_until_s = -math.inf

    def configure(self, bytes_per_s: int) -> None:
        """A change holds from the next turn."""
        self.bytes_per_s = bytes_per_s

    @property
    def piece_bytes(self) -> int:
        return math.ceil(self.bytes_per_s * PIECE_S)

    async def pay(self, size_bytes: int) -> None:
        """Waits out a piece that has just passed. Idle time earns one piece, which also makes up for waking late."""
        async with self._turn:
            if self.bytes_per_s:
                cost_s = min(size_bytes, self.piece_bytes) / self.bytes_per_s  # it may have been cut for a higher rate
                self._paid_until_s = max(self._paid_until_s, trio.current_time() - PIECE_S) + cost_s
                await trio.sleep_until(self._paid_until_s)
