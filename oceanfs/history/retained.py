"""Which versions this device keeps: those that the policy leaves, less what it has given up, and its safeguards."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from heapq import merge
from itertools import groupby

from oceanfs.blocks.names import Bguid, SealedRoot
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.encoding.shapes import ADDED
from oceanfs.history.chain import Chain
from oceanfs.history.policy import ThinningPass, with_thinning
from oceanfs.history.purge import KnownPurge, Purge
from oceanfs.history.purged_roots import PurgedRoots
from oceanfs.history.safeguard import DeferredDrop, LateReplacement, Safeguard
from oceanfs.history.spans import VersionSpan, VersionSpans
from oceanfs.history.thinned import ThinnedVersions
from oceanfs.history.version import VersionRecord
from oceanfs.keys.signed import Signed


@dataclass(frozen=True, slots=True)
class LocalRetention:
    """How the versions that one device keeps differ from those that the policy leaves."""

    floor: int
    """History before this version has been dropped, and the drop has taken effect here."""
    forgone: VersionSpans = field(default_factory=VersionSpans)
    """The versions that this device gave up for lack of space, or that no other device could supply."""
    safeguards: tuple[Safeguard, ...] = ()
    deferred: tuple[DeferredDrop, ...] = ()
    expired_ns: int = 0
    """Safeguards and deferrals up to this time have run out."""
    purges: tuple[KnownPurge, ...] = ()
    replaced_late: tuple[LateReplacement, ...] = field(default=(), metadata=ADDED)

    @property
    def exempt(self) -> list[int]:
        """The versions that are kept whatever the policy says, in order."""
        late = (each.number for each in self.replaced_late if each.number >= self.floor)
        return sorted(
            [*(each.number for each in self.safeguards), *(each for each in late if each not in self.forgone)]
        )

    def up_to(self, last: int) -> "LocalRetention":
        """Returns what is still true if the versions after `last` are abandoned."""
        safeguards = tuple(each for each in self.safeguards if each.number <= last)
        deferred = tuple(each for each in self.deferred if each.kept_from <= last)
        purges = tuple(each for each in self.purges if each.purge.number <= last)
        floor, forgone = min(self.floor, last), self.forgone.below(last + 1)
        late = tuple(each for each in self.replaced_late if each.number <= last)
        return LocalRetention(floor, forgone, safeguards, deferred, self.expired_ns, purges, late)


class RetainedVersions:
    """Stores this device's thinning passes and its `LocalRetention`, and answers which versions are kept."""

    def __init__(self, store: Store, chain: Chain) -> None:
        self._store, self._chain = store, chain
        self._table = Table(store, "thinned", tuple[ThinningPass, ...])
        self.own = self._table.get() or ()
        self._local_table = Table(store, "retention", LocalRetention)
        self._local = self._local_table.get()
        self.purges = PurgedRoots(store, chain, lambda: self.local.purges)
        self._frontier: tuple[object, int] = None, 0

    @property
    def thinnings(self) -> tuple[ThinningPass, ...]:
        return self.own + self._chain.tip.roster.thinnings

    @property
    def local(self) -> LocalRetention:
        """Until one is stored, as on a device that has just joined, every drop that was not undone has taken effect."""
        if self._local is not None:
            return self._local
        return LocalRetention(self.agreed_floor)

    @property
    def agreed_floor(self) -> int:
        """The floor that every device will have, unless an admin undoes the latest drop."""
        kept_from, rulings = self._chain.tip.version.body.kept_from, self._chain.tip.roster.rulings
        return rulings.floor if kept_from <= rulings.undone_up_to else kept_from

    @property
    def floor(self) -> int:
        return self.local.floor

    @property
    def lacks_below(self) -> int:
        """From this version on, the device keeps all that the policy leaves."""
        return max(self.floor, self.local.forgone.stop)

    @property
    def situation(self) -> object:
        """A value that changes whenever more versions are dropped."""
        return self.local, self.thinnings, len(self._chain.gaps)

    def thin(self, at_ns: int, below: int) -> None:
        self.adopt(with_thinning(self.own, ThinningPass(self._chain.tip.roster.retention, at_ns, below)))

    def adopt(self, own: tuple[ThinningPass, ...]) -> None:
        self._store.write([self._table.put(b"", own)])
        self.own = own

    def set_local(self, local: LocalRetention) -> bool:
        """Returns whether that changed anything."""
        if local == self._local:
            return False
        with self._store.space.collecting():
            self._store.write([self._local_table.put(b"", local)])
        self._local = local
        return True

    def without(self, spans: Iterable[VersionSpan]) -> LocalRetention:
        """Returns what to store in order to give these versions up, safeguarded or not."""
        going, local = VersionSpans().joined(spans), self.local
        safeguards = tuple(each for each in local.safeguards if each.number not in going)
        return replace(local, forgone=local.forgone.joined(going.spans), safeguards=safeguards)

    def rows_to_rewind(self, base: int) -> list[RowChange]:
        """Limits all to `base`, since in a new generation the later numbers belong to other versions."""
        self.own = tuple(replace(each, below=min(each.below, base)) for each in self.own)
        floor = min(self.floor, self._chain.version(base).body.kept_from)
        self._local = replace(self.local.up_to(base), floor=floor)
        return [self._table.put(b"", self.own), self._local_table.put(b"", self._local)]

    def is_kept(self, number: int, also: ThinningPass | None = None) -> bool:
        """Whether a version is kept, supposing that the pass `also` had happened too."""
        local = self.local
        if number >= self._chain.tip.number or number in local.exempt:
            return True
        return number >= local.floor and number not in local.forgone and self._thinned(also).keeps(number)

    def is_kept_as_made(self, number: int) -> bool:
        """Whether a version is kept, and no purge has taken effect on it."""
        return self.is_kept(number) and number >= self.purges.below

    def lasts(self, number: int, until_ns: int) -> bool:
        """Whether a version is kept, and will be until then. The newest always is."""
        return self.is_kept(number, self.due_at(until_ns))

    def due_at(self, time_ns: int) -> ThinningPass:
        """Returns the pass that the policy will have made by then."""
        return ThinningPass(self._chain.tip.roster.retention, time_ns, self._chain.tip.number)

    def numbers(self, start: int, stop: int) -> Iterator[int]:
        """Yields the kept versions in [start, stop). Those that are dropped cost little to skip."""
        local = self.local
        spans = local.forgone.below(self._chain.tip.number).gaps(max(start, local.floor), stop)
        left = (number for span in spans for number in self._thinned().numbers(span.start, span.stop))
        return self._with_exempt(left, start, stop)

    def numbers_as_of(self, time_ns: int, start: int, stop: int) -> Iterator[int]:
        """Yields the versions in [start, stop) that would be kept if no pass had been made after that time."""
        passes = [replace(each, at_ns=min(each.at_ns, time_ns)) for each in self.thinnings]
        spans, thinned = self.local.forgone.gaps(max(start, self.floor), stop), ThinnedVersions(self._chain, passes)
        return (number for span in spans for number in thinned.numbers(span.start, span.stop))

    def possible_bases(self, start: int, stop: int) -> Iterator[int]:
        """Yields the versions in [start, stop) to spare, dropped or not, for a writer that may have built on one.

        One that was given up for lack of space is not spared. Nor is a transient one, whose neighbours have its files.
        """
        spans = self.local.forgone.gaps(start, stop)
        lasting = (number for span in spans for number in self._thinned().lasting(span.start, span.stop))
        return self._with_exempt(lasting, start, stop)

    def at_or_before(self, number: int, also: ThinningPass | None = None) -> int | None:
        local, thinned = self.local, self._thinned(also)
        candidates = [each for each in local.exempt if each <= number]
        for span in reversed(list(local.forgone.below(self._chain.tip.number).gaps(local.floor, number + 1))):
            if (found := thinned.at_or_before(span.stop - 1, span.start)) is not None:
                return max([found, *candidates])
        return max(candidates, default=None)

    @property
    def dropped_below(self) -> int:
        """One more than the last version that is dropped or has lost its own root, or 0."""
        if self._frontier[0] != (situation := self.situation):
            below = max(self.lacks_below, self._thinned().untouched_from())
            while below and self.is_kept(below - 1):
                below -= 1
            self._frontier = situation, max(below, self.purges.below)
        return self._frontier[1]

    def root_of(self, version: Signed[VersionRecord]) -> SealedRoot:
        """Returns the root that a version has on this device, which is its own unless a path was purged from it."""
        return self.purges.root_of(version)

    def roots_of(self, numbers: Iterable[int]) -> Iterator[Bguid]:
        """Yields the root block of each of these versions whose record is here."""
        return (self.root_of(each).name for each in map(self._chain.find, numbers) if each is not None)

    def roots_for_purges(self) -> list[Bguid]:
        """Returns each purge's index, and the roots that wait to take the place of kept versions' own."""
        return list(self.purges.needed(self.numbers))

    def unlisted_by(self, purge: Purge) -> list[int]:
        """Returns the kept versions that a purge drops whole, since the device that made it lacked them."""
        return [each for each in self.numbers(0, purge.below) if each not in self.purges.substitutes_of(purge)]

    @property
    def wanted_gone_below(self) -> int:
        """Some device may be waiting to collect the versions before this one, though this one may still keep them."""
        tip = self._chain.tip
        return max([self.dropped_below, tip.version.body.kept_from, *(each.below for each in tip.roster.purges[-1:])])

    @property
    def erased_below(self) -> int:
        """This rises whenever the user has asked for something to leave no trace."""
        return max(self.floor, self.purges.below)

    def _with_exempt(self, numbers: Iterable[int], start: int, stop: int) -> Iterator[int]:
        """Merges the exempt versions in [start, stop) into numbers that are in order."""
        exempt = [each for each in self.local.exempt if start <= each < stop]
        return (number for number, _ in groupby(merge(exempt, numbers)))

    def _thinned(self, also: ThinningPass | None = None) -> ThinnedVersions:
        return ThinnedVersions(self._chain, self.thinnings if also is None else (*self.thinnings, also))
