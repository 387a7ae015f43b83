"""The committed versions that a device has, from version 0 to its tip. There may be gaps."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from oceanfs.blocks.names import NAME_BYTES, Bguid, MissingBlock
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.encoding.shapes import MAX_INTEGER
from oceanfs.history.roster import Roster
from oceanfs.history.version import Tip, VersionRecord
from oceanfs.keys.signed import Digest, Signed

CLOCK_SLACK_NS = 60 * 10**9
MAX_WRONG_RUN = 1000


def number_key(number: int) -> bytes:
    return number.to_bytes(8)


class MissingVersion(MissingBlock):
    """A version lies in a gap of this device's history, and must be fetched."""

    def __init__(self, number: int) -> None:
        super().__init__(Bguid(bytes(NAME_BYTES)))
        self.args = (f"Version {number} is not on this device yet; connect to a device that has it.",)
        self.number = number


@dataclass(frozen=True, slots=True, order=True)
class HistoryGap:
    """A stretch of history whose end versions are here, but none of the commits between them."""

    low: int
    high: int


class Chain:
    """Stores the committed versions, and finds them by number, VGUID, time or update."""

    def __init__(self, store: Store, genesis: Signed[VersionRecord] | None = None) -> None:
        """Opens the chain in `store`, or begins it with a version 0 that the caller has checked."""
        self._store = store
        self._versions = Table(store, "version", Signed[VersionRecord])
        self._numbers = Table(store, "vguid", int)
        self._applied = Table(store, "applied", int)
        self._repeated = Table(store, "repeated", int)
        self._rosters = Table(store, "roster", Roster)
        self._tip = Table(store, "tip", int)
        self._milestones = Table(store, "milestone", bool)
        self._gaps = Table(store, "gap", HistoryGap)
        self.gaps = self._gaps.values()
        """The gaps are in order, oldest first."""
        if genesis is not None:
            store.write([*self._rows([genesis]), self._tip_row(genesis)])
        self.tip = self.tip_at(self._tip[b""])

    def tip_at(self, number: int) -> Tip:
        version = self.version(number)
        return Tip(version, self._rosters[version.body.roster_id])

    def version(self, number: int) -> Signed[VersionRecord]:
        if (gap := self.gap_holding(number)) is not None and number < gap.high:
            raise MissingVersion(number)
        return self._versions[number_key(number)]

    def gap_holding(self, number: int) -> HistoryGap | None:
        """Returns the gap that lacks this version's commit, if any does."""
        place = bisect_left(self.gaps, number, key=lambda gap: gap.high)
        return self.gaps[place] if place < len(self.gaps) and self.gaps[place].low < number else None

    def roster_at(self, number: int) -> Roster:
        """Returns a version's roster. It is known inside a gap too, except the gap before this device joined."""
        gap = self.gap_holding(number)
        if gap is not None and self.version(gap.low).body.roster_id == self.version(gap.high).body.roster_id:
            number = gap.high
        version = self.version(number).body
        return self.tip.roster if version.roster_id == self.tip.version.body.roster_id else self.tip_at(number).roster

    def next_milestone(self, after: int) -> int:
        """Returns the next version that no device may skip, or else the tip."""
        key = next(self._milestones.keys_from(number_key(after + 1)), None)
        return self.tip.number if key is None else int.from_bytes(key)

    def find(self, number: int) -> Signed[VersionRecord] | None:
        return self._versions.get(number_key(number))

    def roots_of(self, numbers: Iterable[int]) -> Iterator[Bguid]:
        """Yields the root block of each of these versions whose record is here."""
        return (each.body.root.name for each in map(self.find, numbers) if each is not None)

    def numbers_named(self, hex_prefix: str) -> list[int]:
        """Returns the versions whose VGUID starts with these digits."""
        return [self._numbers[key] for key in self._numbers.keys_named(hex_prefix)]

    def time_of(self, number: int, now_ns: int) -> int:
        """Returns a version's time, or if that is in the future, the first credible clock from that version on.

        A version's time is always after its predecessor's, so one clock far ahead would otherwise drag all after it.
        """
        time_ns, horizon_ns = self.version(number).body.time_ns, now_ns + CLOCK_SLACK_NS
        if time_ns <= horizon_ns or self.tip.version.body.clock_ns > horizon_ns:
            return time_ns
        later = range(number, min(number + MAX_WRONG_RUN, self.tip.number) + 1)
        clocks = (each.body.clock_ns for each in map(self.find, later) if each is not None)
        return next((clock_ns for clock_ns in clocks if clock_ns <= horizon_ns), time_ns)

    def last_at(self, time_ns: int, now_ns: int = MAX_INTEGER) -> Signed[VersionRecord] | None:
        def time_of(number: int) -> int:
            """This needs a version from a gap only if the answer is in that gap."""
            if (gap := self.gap_holding(number)) is None or number == gap.high:
                return self.time_of(number, now_ns)
            if self.time_of(gap.low, now_ns) <= time_ns < self.time_of(gap.high, now_ns):
                raise MissingVersion(gap.high - 1)
            return self.time_of(gap.low, now_ns)

        count = bisect_right(range(self.tip.number + 1), time_ns, key=time_of)
        return self.version(count - 1) if count else None

    def is_applied(self, update: Digest) -> bool:
        return update in self._applied

    def was_repeated(self, update: Digest) -> bool:
        return update in self._repeated

    def has_work(self, update: Digest) -> bool:
        """Whether an update has committed in this history, itself or as a repeat."""
        return self.is_applied(update) or self.was_repeated(update)

    def number_applying(self, update: Digest) -> int | None:
        return self._applied.get(update)

    def number_with(self, work: Digest) -> int | None:
        """Returns the first version that has an update, itself or as a repeat."""
        return min(filter(None, (self._applied.get(work), self._repeated.get(work))), default=None)

    def updates_named(self, hex_prefix: str) -> list[Digest]:
        return [Digest(key) for table in (self._applied, self._repeated) for key in table.keys_named(hex_prefix)]

    def rewrite(self, base: int, run: Sequence[Signed[VersionRecord]], along: Iterable[RowChange]) -> None:
        """Does what `extend` does, but puts the run in place of all versions after `base`."""
        abandoned = [self._versions[key] for key in self._versions.keys_from(number_key(base + 1))]
        kept = self._rosters.delete(b"").key
        stale = [RowChange(row.key, None) for row in self._rows(abandoned) if not row.key.startswith(kept)]
        stale += [self._gaps.delete(number_key(gap.low)) for gap in self.gaps if gap.low >= base]
        self._store.write([*stale, *self._rows(run), self._tip_row(run[-1]), *along])
        self.gaps = self._gaps.values()
        self.tip = self.tip_at(run[-1].body.number)

    def extend(self, run: Sequence[Signed[VersionRecord]], along: Iterable[RowChange]) -> None:
        """Adds a run that the caller has checked, in one atomic write with the changes that go `along` with it."""
        self._store.write([*self._rows(run), self._tip_row(run[-1]), *along])
        self.tip = self.tip.after(run[-1])

    def skip_to(self, later: Tip, along: Iterable[RowChange]) -> None:
        gap = HistoryGap(self.tip.number, later.number)
        self._store.write([*self._anchor_rows(later), self._tip_row(later.version), self._gap_row(gap), *along])
        self.tip = later
        self.gaps.append(gap)

    def lost_stretches(self) -> Iterator[tuple[int, int]]:
        """Yields the numbers on either side of each run of versions that is absent, and yet lies in no gap."""
        for low, high in pairwise(map(int.from_bytes, self._versions.keys_from())):
            if high > low + 1 and self.gap_holding(high) is None:
                yield low, high

    def open_gap(self, gap: HistoryGap) -> None:
        """Has the commits in a stretch fetched again. It must overlap no other gap."""
        self._store.write([self._gap_row(gap)])
        self.gaps = self._gaps.values()

    def fill(
        self, gap: HistoryGap, start: Tip, versions: Sequence[Signed[VersionRecord]], along: Iterable[RowChange]
    ) -> None:
        """Adds the checked versions that lead from `start` to the gap's high end."""
        left = [HistoryGap(gap.low, start.number)] if start.number > gap.low else []
        rows = [*self._anchor_rows(start), *self._rows(versions), self._gaps.delete(number_key(gap.low))]
        self._store.write([*rows, *map(self._gap_row, left), *along])
        place = self.gaps.index(gap)
        self.gaps[place : place + 1] = left

    def _anchor_rows(self, anchor: Tip) -> list[RowChange]:
        is_known = anchor.roster.id in self._rosters
        return self._rows([anchor.version]) + ([] if is_known else [self._rosters.put(anchor.roster.id, anchor.roster)])

    def _tip_row(self, version: Signed[VersionRecord]) -> RowChange:
        return self._tip.put(b"", version.body.number)

    def _gap_row(self, gap: HistoryGap) -> RowChange:
        return self._gaps.put(number_key(gap.low), gap)

    def _rows(self, run: Sequence[Signed[VersionRecord]]) -> list[RowChange]:
        rows: list[RowChange] = []
        for version in run:
            number, change = version.body.number, version.body.change
            rows += self._versions.put(number_key(number), version), self._numbers.put(version.id, number)
            rows += [self._applied.put(stamp.update, number) for stamp in version.body.applied]
            rows += [self._applied.put(renewal.id, number) for renewal in version.body.renewals]
            rows += [self._repeated.put(stamp.repeats, number) for stamp in version.body.applied if stamp.repeats]
            if change is not None or version.body.renewals:
                rows.append(self._milestones.put(number_key(number), True))
            if change is not None:
                rows += [self._applied.put(motion.id, number) for motion in change.motions]
                rows.append(self._rosters.put(change.roster.id, change.roster))
        return rows
