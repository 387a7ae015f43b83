"""Which versions this device keeps.

The policy is the volume's, and each device applies it for itself from time to time. What a thinning has dropped stays
dropped, whatever the policy or the clock does later.
"""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.history.chain import Chain, MissingVersion
from oceanfs.history.policy import SECOND_NS, ThinningPass, with_thinning


class RetainedVersions:
    """Works out which versions are kept, from this device's thinning passes and the roster's."""

    def __init__(self, store: Store, chain: Chain) -> None:
        self._store, self._chain = store, chain
        self._table = Table(store, "thinned", tuple[ThinningPass, ...])
        self.own = self._table.get() or ()
        self._frontier: tuple[object, int] = None, 0

    @property
    def thinnings(self) -> tuple[ThinningPass, ...]:
        return self.own + self._chain.tip.roster.thinnings

    @property
    def situation(self) -> object:
        """A value that changes whenever more versions are dropped."""
        return self._chain.tip.version.body.kept_from, self.thinnings, len(self._chain.gaps)

    def thin(self, at_ns: int, below: int) -> None:
        self.adopt(with_thinning(self.own, ThinningPass(self._chain.tip.roster.retention, at_ns, below)))

    def adopt(self, own: tuple[ThinningPass, ...]) -> None:
        self._store.write([self._table.put(b"", own)])
        self.own = own

    def rows_to_rewind(self, base: int) -> list[RowChange]:
        """Limits the passes to `base`, since in a new generation the later numbers belong to other versions."""
        self.own = tuple(replace(each, below=min(each.below, base)) for each in self.own)
        return [self._table.put(b"", self.own)]

    def is_kept(self, number: int, also: ThinningPass | None = None) -> bool:
        """Whether a version is kept, supposing that the pass `also` had happened too."""
        return number >= self._chain.tip.version.body.kept_from and self._dropper(number, also) is None

    def lasts(self, number: int, until_ns: int) -> bool:
        """Whether a version is kept, and will be until then. The newest always is."""
        return number == self._chain.tip.number or self.is_kept(number, self.due_at(until_ns))

    def due_at(self, time_ns: int) -> ThinningPass:
        """Returns the pass that the policy will have made by then."""
        return ThinningPass(self._chain.tip.roster.retention, time_ns, self._chain.tip.number)

    def numbers(self, start: int, stop: int) -> Iterator[int]:
        """Yields the kept versions in [start, stop). Those that are dropped cost little to skip."""
        number = max(start, self._chain.tip.version.body.kept_from)
        while number < stop:
            if (thinning := self._dropper(number, None)) is None:
                yield number
                number += 1
            else:
                needed_ns = thinning.needed_until_ns(self._chain.time_of(number, thinning.at_ns))
                number = self._first_lasting(needed_ns, thinning, number + 1)

    def at_or_before(self, number: int, also: ThinningPass | None = None) -> int | None:
        chain = self._chain
        while number >= chain.tip.version.body.kept_from:
            if (thinning := self._dropper(number, also)) is None:
                return number
            made_ns, replaced_ns = (chain.time_of(each, thinning.at_ns) for each in (number, number + 1))
            tiers = [tier for tier in thinning.policy.tiers if tier.ends_ns(thinning.at_ns) < replaced_ns]
            if not tiers:
                return None
            mark_ns = max(tier.mark_after(made_ns) - tier.every_s * SECOND_NS for tier in tiers)
            number = number - 1 if chain.gaps else min(self._first_lasting(mark_ns, thinning, 0), number - 1)
        return None

    @property
    def dropped_below(self) -> int:
        """One more than the last version that is dropped, or 0."""
        if self._frontier[0] != (situation := self.situation):
            kept_from = self._chain.tip.version.body.kept_from
            ends = ((each, each.policy.tiers[0].ends_ns(each.at_ns) + 1) for each in self.thinnings)
            below = max([kept_from, *(self._first_lasting(end_ns, each, 0) for each, end_ns in ends)])
            while below > kept_from and self.is_kept(below - 1):
                below -= 1
            self._frontier = situation, below
        return self._frontier[1]

    def _dropper(self, number: int, also: ThinningPass | None) -> ThinningPass | None:
        chain = self._chain
        for thinning in self.thinnings if also is None else (*self.thinnings, also):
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
