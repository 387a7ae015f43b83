"""Measures what long work still has to do, so that a progress bar can have a total."""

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
"""One `look_again` keeps the daemon from other work for about this long. The next goes on from where it stopped."""


class TooManyItems(OceanError):
    """The work has too many items to keep in memory for a progress bar, which then does without a total."""


@dataclass(slots=True)
class RemainingWork:
    """The items that work has still to do, each with a size, and a way to tell which have been done since."""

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


async def yield_at_times(count: int, every: int = 64) -> None:
    if count % every == 0:
        await trio.lowlevel.checkpoint()


async def stored_sizes(store: Store, roots: Iterable[Bguid], skips: Callable[[Bguid], bool]) -> dict[Bguid, int]:
    """Returns the size of each block here that the roots reach, without going into a block that `skips` accepts."""
    sizes, steps = dict[Bguid, int](), 0
    for root in roots:
        stack = [root]
        while stack:
            await yield_at_times(steps := steps + 1, STEP_ITEMS)
            if (name := stack.pop()) not in sizes and not skips(name) and (place := store.catalog.place(name)):
                sizes[name] = place.size_bytes
                stack += children_of(store.read_block(name)) if place.has_children else ()
            if len(sizes) > MAX_ITEMS:
                raise TooManyItems
    return sizes
