"""What long work still has to do, as items with sizes, and a way to tell which of them have been done since."""

import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import trio

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.sealing import children_of
from oceanfs.blocks.store import Store
from oceanfs.errors import OceanError

T = TypeVar("T")

MAX_ITEMS = 500_000
STEP_ITEMS = 1024
LOOK_S = 0.01
"""One look keeps the daemon from other work for about this long. The next goes on from there."""


class TooManyItems(OceanError):
    """To keep in memory for the sake of a progress bar, which does without a total."""


@dataclass(slots=True)
class RemainingWork:
    total: int
    _batches: deque[dict[Any, int]]
    _done_among: Callable[[Iterable[Any]], Iterable[Any]]
    done: int = 0

    @classmethod
    def of(cls, sizes: dict[T, int], done_among: Callable[[Iterable[T]], Iterable[T]]) -> Self:
        items = list(sizes.items())
        batches = deque(dict(items[start : start + STEP_ITEMS]) for start in range(0, len(items), STEP_ITEMS))
        return cls(sum(sizes.values()), batches, done_among)

    def look_again(self) -> None:
        deadline_s = time.monotonic() + LOOK_S
        for _ in range(len(self._batches)):
            batch = self._batches.popleft()
            self.done += sum(map(batch.pop, list(self._done_among(batch))))
            if batch:
                self._batches.append(batch)
            if time.monotonic() > deadline_s:
                break


async def yield_at_times(count: int) -> None:
    if count % STEP_ITEMS == 0:
        await trio.lowlevel.checkpoint()


async def stored_sizes(store: Store, roots: Iterable[Bguid], skips: Callable[[Bguid], bool]) -> dict[Bguid, int]:
    """Of the blocks here that the roots reach, short of those that it `skips`."""
    sizes, steps = dict[Bguid, int](), 0
    for root in roots:
        stack = [root]
        while stack:
            await yield_at_times(steps := steps + 1)
            if (name := stack.pop()) not in sizes and not skips(name) and (place := store.catalog.place(name)):
                sizes[name] = place.size_bytes
                stack += children_of(store.read_block(name)) if place.has_children else ()
            if len(sizes) > MAX_ITEMS:
                raise TooManyItems
    return sizes
