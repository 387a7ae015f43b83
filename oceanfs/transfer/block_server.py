"""Answers one peer's requests for blocks, urgent ones first."""

import math
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace

import trio

from oceanfs.blocks.names import Bguid, MissingBlock
from oceanfs.blocks.store import Store
from oceanfs.encoding.shapes import Malformed
from oceanfs.net.channel import Channel
from oceanfs.net.messages import Blocks, WantBlocks
from oceanfs.runtime.foreground import BUSY_S, Foreground
from oceanfs.runtime.signal import Signal

MIN_FRAME_BYTES, FRAME_BYTES = 64 << 10, 512 << 10
FRAME_S = 0.05
"""Votes and urgent blocks wait behind at most one frame, so on a slow link frames are short."""
FOLLOW_UP_S = 0.3
"""One urgent request often leads to another. On a slow link, bulk transfer pauses this long to let it come."""
MAX_QUEUED_REQUESTS = 4096
RECALLED_BLOCKS, RECALLS = 16, 4
"""How many offloaded blocks are read from the archive together, and how many such reads run at once."""

MAX_PAUSE_S = 0.025
"""However busy the mount is, each peer still gets a frame this often: 20 MB/s."""
PATIENCE_S, LATE_PAUSE_S = 3.0, 0.008
"""A transfer that has given way for this long pauses less, so that work is not left on one disk."""


@dataclass(slots=True)
class _Job:
    want: WantBlocks
    names: deque[Bguid]
    lacking: list[Bguid] = field(default_factory=list)


Relay = Callable[[list[Bguid], WantBlocks], Awaitable[None]]
Recall = Callable[[list[Bguid]], Awaitable[dict[Bguid, bytes]]]


class BlockServer:
    """Sends one peer the blocks that it asks for, in frames sized to the link, giving way to a busy mount."""

    def __init__(self, store: Store, channel: Channel, foreground: Foreground, relay: Relay, recall: Recall) -> None:
        """`relay` may fetch blocks that this device lacks, and `recall` reads offloaded ones from the archive."""
        self._store, self._channel, self._foreground, self._relay = store, channel, foreground, relay
        self._urgent: deque[_Job] = deque()
        self._background: deque[_Job] = deque()
        self._recall, self._recalls = recall, {urgent: trio.Semaphore(RECALLS) for urgent in (False, True)}
        self._open = 0
        self._asked = Signal()
        self._frame_bytes, self._quiet_until_s = MIN_FRAME_BYTES, 0.0
        self._gave_way_s = self._giving_way_since_s = -math.inf

    def take(self, want: WantBlocks) -> None:
        if self._open >= MAX_QUEUED_REQUESTS:
            raise Malformed("A peer has too many requests open.")
        self._open += 1
        self._queue(want)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                await self._asked.until(lambda: self._urgent or self._background)
                if self._urgent or trio.current_time() >= self._quiet_until_s:
                    await self._send_frame(self._urgent or self._background, nursery)
                else:
                    await self._asked.wait(self._quiet_until_s)

    def _queue(self, want: WantBlocks) -> None:
        (self._urgent if want.urgent else self._background).append(_Job(want, deque(want.names)))
        self._asked.fire()

    async def _send_frame(self, queue: deque[_Job], nursery: trio.Nursery) -> None:
        job, blocks, size_bytes = queue[0], list[bytes](), 0
        while job.names and size_bytes < self._frame_bytes:
            try:
                blocks.append(self._store.read_block(name := job.names.popleft()))
                size_bytes += len(blocks[-1])
            except MissingBlock:
                job.lacking.append(name)
        is_offloaded = self._store.catalog.is_offloaded
        is_last = not job.names and not (job.lacking and (job.want.hops or any(map(is_offloaded, job.lacking))))
        if not job.names:
            queue.popleft()
            self._open -= is_last
        started_s = trio.current_time()
        await self._channel.send(Blocks(job.want.request, tuple(blocks), is_last))
        if not job.names and not is_last:
            nursery.start_soon(self._pass_on, job)
        if is_full := size_bytes >= self._frame_bytes:
            rate = size_bytes / max(trio.current_time() - started_s, 1e-6)
            self._frame_bytes = int(min(max(rate * FRAME_S, MIN_FRAME_BYTES), 2 * self._frame_bytes, FRAME_BYTES))
        if queue is self._urgent:
            is_slow = self._background and self._frame_bytes < FRAME_BYTES // 2
            self._quiet_until_s = trio.current_time() + FOLLOW_UP_S if is_slow else 0
        elif is_full:  # a small change is never held back
            await self._give_way()

    async def _pass_on(self, job: _Job) -> None:
        offloaded = dict.fromkeys(filter(self._store.catalog.is_offloaded, job.lacking))
        await self._send_recalled(list(offloaded), job.want)
        if (others := [name for name in job.lacking if name not in offloaded]) and job.want.hops:
            await self._relay(others, job.want)
        self._queue(replace(job.want, names=tuple(others), hops=0))

    async def _send_recalled(self, names: list[Bguid], want: WantBlocks) -> None:
        for start in range(0, len(names), RECALLED_BLOCKS):
            async with self._recalls[want.urgent]:
                found = await self._recall(names[start : start + RECALLED_BLOCKS])
                await self._channel.send(Blocks(want.request, tuple(found.values()), is_last=False))

    async def _give_way(self) -> None:
        now_s = trio.current_time()
        if now_s > self._gave_way_s + 1:
            self._giving_way_since_s = now_s
        self._gave_way_s, is_late = now_s, now_s > self._giving_way_since_s + PATIENCE_S
        deadline_s = now_s + (LATE_PAUSE_S if is_late else MAX_PAUSE_S) * self._frame_bytes / FRAME_BYTES
        while self._foreground.is_busy() and not self._urgent and trio.current_time() < deadline_s:
            await self._asked.wait(trio.current_time() + BUSY_S)
