"""Answers one peer's requests for blocks, urgent ones first."""

import math
import time
from collections import deque
from contextlib import suppress

import trio

from oceanfs.blocks.names import Bguid, MissingBlock
from oceanfs.blocks.store import Store
from oceanfs.encoding.shapes import Malformed
from oceanfs.net.channel import Channel
from oceanfs.net.messages import Blocks, Want
from oceanfs.replica.tasks import Signal

FRAME_BYTES = 512 << 10
"""Votes and urgent blocks wait behind at most one frame."""
MAX_QUEUED_REQUESTS = 4096
BUSY_S = 0.005
MAX_PAUSE_S = 0.025
"""However busy the mount is, each peer still gets a frame this often: 20 MB/s."""


class Foreground:
    """Bulk transfer shares one thread with the mount, and gives way while programs are using it."""

    def __init__(self) -> None:
        self.last_request_s = -math.inf
        """By `time.monotonic`."""

    def is_busy(self) -> bool:
        return time.monotonic() - self.last_request_s < BUSY_S


class BlockServer:
    def __init__(self, store: Store, channel: Channel, foreground: Foreground) -> None:
        self._store, self._channel, self._foreground = store, channel, foreground
        self._urgent: deque[tuple[int, deque[Bguid]]] = deque()
        self._background: deque[tuple[int, deque[Bguid]]] = deque()
        self._asked = Signal()

    def take(self, want: Want) -> None:
        if len(self._urgent) + len(self._background) >= MAX_QUEUED_REQUESTS:
            raise Malformed("A peer has too many requests open.")
        (self._urgent if want.urgent else self._background).append((want.request, deque(want.names)))
        self._asked.fire()

    async def run(self) -> None:
        while True:
            await self._asked.until(lambda: self._urgent or self._background)
            queue = self._urgent or self._background
            request, names = queue[0]
            blocks: list[bytes] = []
            size_bytes = 0
            while names and size_bytes < FRAME_BYTES:
                with suppress(MissingBlock):
                    blocks.append(self._store.read_block(names.popleft()))
                    size_bytes += len(blocks[-1])
            if not names:
                queue.popleft()
            await self._channel.send(Blocks(request, tuple(blocks), is_last=not names))
            if queue is self._background:
                await self._give_way(size_bytes)

    async def _give_way(self, sent_bytes: int) -> None:
        if sent_bytes < FRAME_BYTES:
            return  # a small change is never held back
        deadline_s = trio.current_time() + MAX_PAUSE_S
        while self._foreground.is_busy() and not self._urgent and trio.current_time() < deadline_s:
            await self._asked.wait(trio.current_time() + BUSY_S)
