"""The committed versions that a device has, from version 0 to its tip. There may be gaps, and pruned stretches."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise, takewhile

from oceanfs.blocks.names import NAME_BYTES, Bguid, MissingBlock
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.encoding.shapes import MAX_INTEGER
from oceanfs.errors import Expired
from oceanfs.history.pruned import PrunedStretch, PrunedStretches, is_plain_between
from oceanfs.history.roster import Roster
from oceanfs.history.spans import VersionSpan, VersionSpans
from oceanfs.history.update import CounterRange, Update
from oceanfs.history.version import Tip, VersionRecord
from oceanfs.keys.signed import Digest, Signed

CLOCK_SLACK_NS = 60 * 10**9
MAX_WRONG_RUN = 1000


def number_key(number: int) -> bytes:
    return number.to_bytes(8)


def _range_key(counters: CounterRange) -> bytes:
    return counters.writer + b"".join(map(number_key, (counters.incarnation, counters.last, counters.after)))


class MissingVersion(MissingBlock):
    """A version lies in a gap of this device's history, and must be fetched."""

    def __init__(self, number: int) -> None:
        super().__init__(Bguid(bytes(NAME_BYTES)))
        self.args = (f"Version {number} is not on this device yet; connect to a device that has it.",)
        self.number = number


class PrunedVersion(Expired):
    """A version was dropped, and its record is gone too."""

    def __init__(self, number: int) -> None:
        super().__init__(f"Version {number} was dropped; see `oceanfs-ctl log` for those that are kept.")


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
        self._redone = Table(store, "redone", CounterRange)
        self._rosters = Table(store, "roster", Roster)
        self._tip = Table(store, "tip", int)
        self._milestones = Table(store, "milestone", bool)
        self._gaps = Table(store, "gap", HistoryGap)
        self.gaps = self._gaps.values()
        """The gaps are in order, oldest first."""
        self.pruned = PrunedStretches(store)
        if genesis is not None:
            store.write([*self._rows([genesis]), self._tip_row(genesis)])
        self.tip = self.tip_at(self._tip[b""])

    def tip_at(self, number: int) -> Tip:
        version = self.version(number)
        return Tip(version, self._rosters[version.body.roster_id])

    def version(self, number: int) -> Signed[VersionRecord]:
        if (gap := self.gap_holding(number)) is not None and number < gap.high:
            raise MissingVersion(number)
        if self.pruned.hiding(number) is not None:
            raise PrunedVersion(number)
        return self._versions[number_key(number)]

    def record_number(self, number: int) -> int:
        """Returns the number itself, or inside a pruned stretch that of the record at the stretch's start."""
        return number if (stretch := self.pruned.hiding(number)) is None else stretch.low

    def has_version(self, version: Signed[VersionRecord]) -> bool:
        """Whether a version is here, or fits where its number is pruned."""
        said = version.body
        if (stretch := self.pruned.hiding(said.number)) is not None:
            return is_plain_between(said, self.version(stretch.high).body)
        return self.find(said.number) == version

    def last_covered_by(self, other: VersionRecord) -> int:
        """Returns the last version here whose updates a version of another branch has too."""

        def is_beyond(number: int) -> bool:
            own = self.version(self.record_number(number)).body
            return own.generation > other.generation or not other.vector.covers(own.vector)

        return bisect_left(range(min(other.number, self.tip.number) + 1), True, key=is_beyond) - 1

    def has_commit(self, number: int) -> bool:
        return self.gap_holding(number) is None and self.pruned.holding(number) is None

    def numbers_from(self, start: int) -> Iterator[int]:
        """Yields the versions whose records are here."""
        return map(int.from_bytes, self._versions.keys_from(number_key(start)))

    def expected_numbers(self, last: int) -> Iterator[int]:
        """Yields the versions up to `last` whose records should be here."""
        number = 0
        while number <= last:
            yield number
            absent = self.gap_holding(number + 1) or self.pruned.holding(number + 1)
            number = number + 1 if absent is None else absent.high

    def anchor_of(self, number: int) -> int:
        """Returns the version before this one's steady run. One in no run, or in a pruned one, is its own anchor."""
        stretch = self.pruned.holding(number)
        known = number if stretch is None else stretch.high
        return min(known - self.version(known).body.steady_run, number)

    def gap_holding(self, number: int) -> HistoryGap | None:
        """Returns the gap that lacks this version's commit, if any does."""
        place = bisect_left(self.gaps, number, key=lambda gap: gap.high)
        return self.gaps[place] if place < len(self.gaps) and self.gaps[place].low < number else None

    def roster_at(self, number: int) -> Roster:
        """Returns a version's roster. It is known inside a gap too, except the gap before this device joined."""
        gap = self.gap_holding(number)
        if gap is not None and self.version(gap.low).body.roster_id == self.version(gap.high).body.roster_id:
            number = gap.high
        version = self.version(number := self.record_number(number)).body
        return self.tip.roster if version.roster_id == self.tip.version.body.roster_id else self.tip_at(number).roster

    def roster_named(self, id: Digest) -> Roster | None:
        return self._rosters.get(id)

    def last_milestone(self) -> Signed[VersionRecord]:
        """Returns the newest version that is never pruned, and whose roster is the tip's or leads to it."""
        return self.version(max(map(int.from_bytes, self._milestones.keys_from())))

    def next_milestone(self, after: int) -> int:
        """Returns the next version that no device may skip, or else the tip."""
        key = next(self._milestones.keys_from(number_key(after + 1)), None)
        return self.tip.number if key is None else int.from_bytes(key)

    def find(self, number: int) -> Signed[VersionRecord] | None:
        return self._versions.get(number_key(number))

    def is_blank(self, number: int) -> bool:
        """Whether a version is known to have the empty tree with which the volume began."""
        first, version = self.find(0), self.find(number)
        return first is not None and version is not None and version.body.root.name == first.body.root.name

    def roots_of(self, numbers: Iterable[int]) -> Iterator[Bguid]:
        """Yields the root block of each of these versions whose record is here."""
        return (each.body.root.name for each in map(self.find, numbers) if each is not None)

    def numbers_named(self, hex_prefix: str) -> list[int]:
        """Returns the versions whose VGUID starts with these digits."""
        return [self._numbers[key] for key in self._numbers.keys_named(hex_prefix)]

    def time_of(self, number: int, now_ns: int) -> int:
        """Returns a version's time, or if that is in the future, the first credible clock from that version on.

        A version's time is always after its predecessor's, so one clock far ahead would otherwise drag all after it.
        A pruned version has the time at which its stretch began.
        """
        number = self.record_number(number)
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
        return self.version(self.record_number(count - 1)) if count else None

    def is_applied(self, update: Digest) -> bool:
        return update in self._applied

    def includes(self, update: Signed[Update]) -> bool:
        """Unlike `is_applied`, this knows of the updates in pruned stretches too."""
        return self.is_applied(update.id) or self.pruned.includes(update.body)

    def rows_for_applied(self, updates: Iterable[Digest], by: int) -> list[RowChange]:
        """Returns rows which note that updates had committed by a version, for whoever still waits on them."""
        return [self._applied.put(update, by) for update in updates]

    def was_repeated(self, update: Digest) -> bool:
        return update in self._repeated

    def has_work(self, update: Digest) -> bool:
        """Whether an update has committed in this history, itself or as a repeat."""
        return self.is_applied(update) or self.was_repeated(update)

    def has_redone(self, ranges: Sequence[CounterRange], also: Collection[CounterRange] = ()) -> bool:
        """Whether repeats have brought back all of some updates, given that the ranges `also` are back."""
        return bool(ranges) and all(self._has_redone(each, also) for each in ranges)

    def _has_redone(self, wanted: CounterRange, also: Collection[CounterRange]) -> bool:
        def is_alike(each: CounterRange) -> bool:
            return (each.writer, each.incarnation) == (wanted.writer, wanted.incarnation)

        later = map(
            self._redone.__getitem__,
            self._redone.keys_from(_range_key(replace(wanted, after=0, last=wanted.after + 1))),
        )
        found = VersionSpans()
        for each in chain(filter(is_alike, also), takewhile(is_alike, later)):
            found = found.joined([VersionSpan(each.after, each.last)])
            if (span := found.holding(wanted.after)) is not None and span.stop >= wanted.last:
                return True
        return False

    def number_applying(self, update: Digest) -> int | None:
        return self._applied.get(update)

    def number_with(self, work: Digest) -> int | None:
        """Returns the first version that has an update, itself or as a repeat."""
        return min(filter(None, (self._applied.get(work), self._repeated.get(work))), default=None)

    def updates_named(self, hex_prefix: str) -> list[Digest]:
        return [Digest(key) for table in (self._applied, self._repeated) for key in table.keys_named(hex_prefix)]

    def rewrite(
        self,
        base: int,
        run: Sequence[Signed[VersionRecord]],
        along: Iterable[RowChange],
        gaps: Iterable[HistoryGap] = (),
    ) -> None:
        """Does what `extend` does, but puts the run, which may have gaps, in place of all versions after `base`."""
        stretches = [each for each in self.pruned.within(base, self.tip.number) if each.low >= base]
        stale = [*self._rows_to_forget(base, self.tip.number + 1), *self.pruned.rows_to_replace(stretches, [])]
        stale += [self._gaps.delete(number_key(gap.low)) for gap in self.gaps if gap.low >= base]
        self._store.write([*stale, *self._rows(run), *map(self._gap_row, gaps), self._tip_row(run[-1]), *along])
        self.gaps = self._gaps.values()
        self.pruned.replace(stretches, [])
        self.tip = self.tip_at(run[-1].body.number)

    def prune(self, low: int, high: int, along: Iterable[RowChange]) -> None:
        """Forgets the versions between two, which must be plain. A stretch that this touches becomes part of it."""
        old = self.pruned.within(low, high)
        low, high = min([low, *(each.low for each in old)]), max([high, *(each.high for each in old)])
        new = [PrunedStretch.between(self.version(low).body, self.version(high).body)]
        gaps = [gap for gap in self.gaps if low <= gap.low < high]
        rows = [*self._rows_to_forget(low, high), *self.pruned.rows_to_replace(old, new)]
        self._store.write([*rows, *(self._gaps.delete(number_key(gap.low)) for gap in gaps), *along])
        self.pruned.replace(old, new)
        for gap in gaps:
            self.gaps.remove(gap)

    def _rows_to_forget(self, after: int, before: int) -> list[RowChange]:
        """Rosters stay, since other versions may have the same."""
        numbers = takewhile(lambda number: number < before, self.numbers_from(after + 1))
        rows, kept = self._rows([self._versions[number_key(each)] for each in numbers]), self._rosters.delete(b"").key
        return [RowChange(row.key, None) for row in rows if not row.key.startswith(kept)]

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
        """Yields the numbers on either side of each run of absent versions that is neither a gap nor pruned."""
        for low, high in pairwise(self.numbers_from(0)):
            if high > low + 1 and self.has_commit(high):
                yield low, high

    def open_gap(self, gap: HistoryGap) -> None:
        """Has the commits in a stretch fetched again. It must overlap no other gap."""
        self._store.write([self._gap_row(gap)])
        self.gaps = self._gaps.values()

    def fill(
        self, gap: HistoryGap, start: Tip, versions: Sequence[Signed[VersionRecord]], along: Iterable[RowChange]
    ) -> None:
        """Adds checked versions that follow `start` within a gap. On either side of them the gap remains."""
        sides = HistoryGap(gap.low, start.number), HistoryGap(versions[-1].body.number, gap.high)
        left = [side for side in sides if side.low < side.high]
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
            rows += [
                self._redone.put(_range_key(each), each) for stamp in version.body.applied for each in stamp.redoes
            ]
            if change is not None or version.body.renewals:
                rows.append(self._milestones.put(number_key(number), True))
            if change is not None:
                rows += [self._applied.put(motion.id, number) for motion in change.motions]
                rows.append(self._rosters.put(change.roster.id, change.roster))
        return rows
