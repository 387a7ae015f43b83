"""Which versions the retention policy keeps on this device.

The policy is the volume's, and each device applies it for itself from time to time. What a thinning has dropped stays
dropped, whatever the policy or the clock does later.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import suppress

from oceanfs.history.chain import Chain, MissingVersion
from oceanfs.history.policy import SECOND_NS, ThinningPass


class ThinnedVersions:
    """Works out which versions some thinning passes leave. It stores nothing."""

    def __init__(self, chain: Chain, passes: Sequence[ThinningPass]) -> None:
        self._chain, self._passes = chain, passes

    def keeps(self, number: int) -> bool:
        return self._dropper(number) is None

    def numbers(self, start: int, stop: int) -> Iterator[int]:
        """Yields the kept versions in [start, stop). Those that are dropped cost little to skip."""
        number = start
        while number < stop:
            if (thinning := self._dropper(number)) is None:
                yield number
                number += 1
            else:
                needed_ns = thinning.needed_until_ns(self._chain.time_of(number, thinning.at_ns))
                number = self._first_lasting(needed_ns, thinning, number + 1)

    def at_or_before(self, number: int, floor: int) -> int | None:
        chain = self._chain
        while number >= floor:
            if (thinning := self._dropper(number)) is None:
                return number
            made_ns, replaced_ns = (chain.time_of(each, thinning.at_ns) for each in (number, number + 1))
            tiers = [tier for tier in thinning.policy.tiers if tier.ends_ns(thinning.at_ns) < replaced_ns]
            if not tiers:
                return None
            mark_ns = max(tier.mark_after(made_ns) - tier.every_s * SECOND_NS for tier in tiers)
            number = number - 1 if chain.gaps else min(self._first_lasting(mark_ns, thinning, 0), number - 1)
        return None

    def untouched_from(self) -> int:
        """Returns a version from which on none is dropped."""
        ends = ((each, each.policy.tiers[0].ends_ns(each.at_ns) + 1) for each in self._passes)
        return max((self._first_lasting(end_ns, each, 0) for each, end_ns in ends), default=0)

    def _dropper(self, number: int) -> ThinningPass | None:
        chain = self._chain
        for thinning in self._passes:
            if number < min(thinning.below, chain.tip.number):
                with suppress(MissingVersion):
                    made_ns, replaced_ns = (chain.time_of(each, thinning.at_ns) for each in (number, number + 1))
                    if replaced_ns < thinning.needed_until_ns(made_ns):
                        return thinning
        return None

    def _first_lasting(self, until_ns: int, thinning: ThinningPass, start: int) -> int:
        """Returns the first version from `start` on that lasted to `until_ns`, or that the pass does not cover."""
        chain = self._chain
        with suppress(MissingVersion):
            replacers = range(start + 1, min(thinning.below, chain.tip.number) + 1)
            return start + bisect_left(replacers, until_ns, key=lambda each: chain.time_of(each, thinning.at_ns))
        return start
