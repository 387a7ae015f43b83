"""Names kept states by whole seconds, which is all that Windows' Previous Versions can ask for.

`@TIME` will not do for that. It steps back to an earlier state once the one that it meant is dropped, and it moves on
when a late update commits with an earlier time, so a program that copies a directory could get files of two states.
Here a second means one state or none:

- An even second means the version that was made in the two seconds before it and was the newest then. It has no meaning
  until a later version exists, since until then another may still be given a time before it.
- An odd second means what this device showed before its first change in the two seconds after it, until that change
  commits. So a device that cannot commit has previous versions too, and committing gives no name a new meaning.
"""

import time
from collections.abc import Callable, Iterator

from oceanfs.encoding.shapes import MAX_INTEGER
from oceanfs.history.chain import Chain, MissingVersion
from oceanfs.history.policy import SECOND_NS
from oceanfs.volume.snapshots import PastState
from oceanfs.workspace.timeline import Timeline

UNSPACED, PER_DOUBLING, MAX_OF_A_KIND = 64, 8, 250
"""The latest states are all listed, and then so many each time that the age doubles. That reaches back 30 years."""
_WINDOW_S = 2


class DatedStates:
    """Finds the state that a second means, and chooses the seconds to list."""

    def __init__(self, chain: Chain, timeline: Timeline) -> None:
        self._chain, self._timeline = chain, timeline

    def at(self, second: int) -> PastState | None:
        chain, now_ns, time_ns = self._chain, time.time_ns(), second * SECOND_NS
        if second % _WINDOW_S:
            return self._timeline.before_uncommitted(time_ns, time_ns + _WINDOW_S * SECOND_NS)
        version = chain.last_at(time_ns - 1, now_ns)
        if version is None or (number := version.body.number) == chain.tip.number:
            return None
        is_meant = self._second_of(number) == second and self._timeline.retained.is_kept(number)
        return self._timeline.version(number) if is_meant else None

    def seconds(self) -> list[int]:
        """Returns the seconds to list, in order. A few of them may mean no state."""
        return sorted({*_spaced(self._last_committed), *_spaced(self._last_uncommitted)})

    def _second_of(self, number: int) -> int:
        return (self._chain.time_of(number, time.time_ns()) // (_WINDOW_S * SECOND_NS) + 1) * _WINDOW_S

    def _last_committed(self, limit: int) -> int | None:
        """Passes over the gaps in this device's history, so that listing fetches no records."""
        chain = self._chain
        try:
            version = chain.last_at((limit - limit % _WINDOW_S) * SECOND_NS - 1, time.time_ns())
            number = -1 if version is None else version.body.number
        except MissingVersion as missing:
            number = missing.number
        while number >= 0 and (kept := self._timeline.retained.at_or_before(number)) is not None:
            if (gap := chain.gap_holding(kept)) is None or kept == gap.high:
                return min(self._second_of(kept), limit)  # only a wrong clock could make it later
            number = gap.low
        return None

    def _last_uncommitted(self, limit: int) -> int | None:
        time_ns = self._timeline.last_uncommitted_ns((_odd(limit) + _WINDOW_S) * SECOND_NS)
        return None if time_ns is None else _odd(time_ns // SECOND_NS)


def _odd(second: int) -> int:
    return second - (second + 1) % _WINDOW_S


def _spaced(last_up_to: Callable[[int], int | None]) -> Iterator[int]:
    """Walks back in ever longer steps. They end on multiples of a power of two, so the choice changes little."""
    limit, newest = MAX_INTEGER // SECOND_NS, None
    for count in range(MAX_OF_A_KIND):
        if limit < 0 or (second := last_up_to(limit)) is None:
            return
        yield second
        newest = second if newest is None else newest
        longest_s = 1 if count < UNSPACED else max((newest - second) // PER_DOUBLING, 1)
        step_s = 1 << longest_s.bit_length() - 1
        limit = (second - 1) // step_s * step_s
