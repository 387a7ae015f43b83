"""Which versions the retention policy keeps on this device.

The policy is the volume's, and each device applies it for itself from time to time. What a thinning has dropped stays
dropped, whatever the policy or the clock does later.

A *run* is a row of versions that only steady writers made. All but its last are *transient*, and are thinned sooner.
The version before the run is its *anchor*. That has the last work of a person, so it counts as the newest until the run
is over.

Whether a version is kept follows from its own record, the next, and for an anchor those at the end of its run. Where
some of those are pruned, the chain gives earlier times for them, so a version that was dropped stays dropped.
"""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress

from oceanfs.history.chain import Chain, MissingVersion
from oceanfs.history.policy import SECOND_NS, ThinningPass
from oceanfs.history.version import VersionRecord

WIDENING = 16


def drops_all(passes: Sequence[ThinningPass], first: VersionRecord, after: VersionRecord) -> bool:
    """Whether two records alone show that a pass drops every version from `first` to the one before `after`."""
    anchor = after.number - after.steady_run
    return not first.number <= anchor < after.number and any(
        after.number <= each.below
        and after.time_ns < each.needed_until_ns(first.time_ns, is_transient=anchor < first.number)
        for each in passes
    )


class ThinnedVersions:
    """Works out which versions some thinning passes leave. It stores nothing."""

    def __init__(self, chain: Chain, passes: Sequence[ThinningPass]) -> None:
        self._chain, self._passes = chain, passes

    def keeps(self, number: int) -> bool:
        return self._chain.pruned.covering(number) is None and self._dropper(number) is None

    def records_for(self, number: int) -> tuple[int, ...]:
        """Returns the versions whose records decide whether this one is kept."""
        last = number
        with suppress(MissingVersion):
            last = number if self._anchor(number) < number else self._end_of_run(number)
        return number, number + 1, last, last + 1

    def numbers(self, start: int, stop: int) -> Iterator[int]:
        """Yields the kept versions in [start, stop). Those that are dropped cost little to skip."""
        number = start
        while number < stop:
            if (stretch := self._chain.pruned.covering(number)) is not None:
                number = stretch.high + 1
                continue
            if (thinning := self._dropper(number)) is None:
                yield number
                number += 1
                continue
            later = self._first_lasting(self._needed_until_ns(number, thinning), thinning, number + 1)
            with suppress(MissingVersion):
                anchor = self._anchor(later)
                later = min(later, self._end_of_run(number)) if self._is_transient(number) else anchor
            number = max(later, number + 1)

    def lasting(self, start: int, stop: int) -> Iterator[int]:
        """Yields the versions in [start, stop), dropped or not, except the transient ones that are dropped."""
        number = start
        while number < stop:
            if (stretch := self._chain.pruned.covering(number)) is not None:
                number = stretch.high + 1
                continue
            end = number
            with suppress(MissingVersion):
                end = min(self._end_of_run(number), stop) if self._is_transient(number) else number
            yield from self.numbers(number, end) if end > number else (number,)
            number = max(end, number + 1)

    def at_or_before(self, number: int, floor: int) -> int | None:
        chain = self._chain
        while number >= floor:
            if (stretch := chain.pruned.covering(number)) is not None:
                number = stretch.low - 1
                continue
            if (thinning := self._dropper(number)) is None:
                return number
            if (anchor := self._anchor(number)) < number:
                if (found := self._last_kept(max(anchor + 1, floor), number)) is not None:
                    return found
                number = anchor
                continue
            made_ns, replaced_ns = (chain.time_of(each, thinning.at_ns) for each in (number, number + 1))
            tiers = [tier for tier in thinning.policy.tiers if tier.ends_ns(thinning.at_ns) < replaced_ns]
            if not tiers:
                return None
            mark_ns = max(tier.mark_after(made_ns) - tier.every_s * SECOND_NS for tier in tiers)
            number = number - 1 if chain.gaps else min(self._first_lasting(mark_ns, thinning, 0), number - 1)
        return None

    def untouched_from(self) -> int:
        """Returns a version from which on none is dropped."""
        return max((self._first_lasting(each.untouched_from_ns, each, 0) for each in self._passes), default=0)

    def _dropper(self, number: int) -> ThinningPass | None:
        chain = self._chain
        for thinning in self._passes:
            if number < (below := min(thinning.below, chain.tip.number)):
                with suppress(MissingVersion):
                    needed_ns = self._needed_until_ns(number, thinning)
                    if chain.time_of(number + 1, thinning.at_ns) >= needed_ns:
                        continue
                    last = number if self._anchor(number) < number else self._end_of_run(number)
                    if last == number or (last < below and chain.time_of(last + 1, thinning.at_ns) < needed_ns):
                        return thinning
        return None

    def _needed_until_ns(self, number: int, thinning: ThinningPass) -> int:
        made_ns = self._chain.time_of(number, thinning.at_ns)
        return thinning.needed_until_ns(made_ns, is_transient=self._is_transient(number))

    def _anchor(self, number: int) -> int:
        return self._chain.anchor_of(number)

    def _is_transient(self, number: int) -> bool:
        return number < self._chain.tip.number and self._anchor(number + 1) < number

    def _end_of_run(self, number: int) -> int:
        """Returns the last version that has the same anchor as this one."""
        anchor, later = self._anchor(number), range(number + 1, self._chain.tip.number + 1)
        if not later or self._anchor(number + 1) != anchor:
            return number
        return number + bisect_right(later, anchor, key=self._anchor)

    def _last_kept(self, start: int, stop: int) -> int | None:
        width = WIDENING
        while start < stop:
            if found := deque(self.numbers(max(start, stop - width), stop), maxlen=1):
                return found[0]
            stop, width = stop - width, width * WIDENING
        return None

    def _first_lasting(self, until_ns: int, thinning: ThinningPass, start: int) -> int:
        """Returns the first version from `start` on that lasted to `until_ns`, or that the pass does not cover."""
        chain = self._chain
        with suppress(MissingVersion):
            replacers = range(start + 1, min(thinning.below, chain.tip.number) + 1)
            return start + bisect_left(replacers, until_ns, key=lambda each: chain.time_of(each, thinning.at_ns))
        return start
