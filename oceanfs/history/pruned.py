"""Stretches of history whose records are gone for good, and what can still be known of them.

A record says which update it applied, and its hash says which history it belongs to. Pruning gives up both, so it is
limited to *plain* stretches, whose two end records say as much. In one, each version applies the next update of one
writer, and no writer changes its incarnation. An incarnation never gives one counter to two updates, so the vectors at
the two ends name exactly the updates that were applied in between.
"""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Self

from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.history.update import Update
from oceanfs.history.vector import Vector
from oceanfs.history.version import VersionRecord
from oceanfs.keys.identity import DeviceId


def is_in_line(earlier: VersionRecord, later: VersionRecord) -> bool:
    """Whether `later` has every update of `earlier`, and one more for each version, from the same incarnations."""
    before, after, incarnations = earlier.vector, later.vector, later.incarnations or {}
    return (
        earlier.incarnations == later.incarnations
        and after.covers(before)
        and after.total() - before.total() == later.number - earlier.number
        and all(writer in incarnations for writer, counter in after.counters.items() if counter > before[writer])
    )


def is_plain_between(earlier: VersionRecord, later: VersionRecord) -> bool:
    """Whether a device that has the two records has no need of those in between."""

    def standing(record: VersionRecord) -> object:
        return record.volume, record.generation, record.roster_id, record.currency_epoch, record.kept_from

    return standing(earlier) == standing(later) and is_in_line(earlier, later)


@dataclass(frozen=True, slots=True)
class PrunedStretch:
    """The commits after version `low`, up to `high`, are gone. Those two are dropped, but their records stay."""

    low: int
    high: int
    before: Vector
    after: Vector
    incarnations: dict[DeviceId, int]

    @classmethod
    def between(cls, low: VersionRecord, high: VersionRecord) -> Self:
        return cls(low.number, high.number, low.vector, high.vector, high.incarnations or {})

    def includes(self, update: Update) -> bool:
        writer = update.writer
        is_counted = not update.guard and self.before[writer] < update.counter <= self.after[writer]
        return is_counted and self.incarnations.get(writer) == update.incarnation


class PrunedStretches:
    """The stretches of one chain, oldest first. Between two of them there is always a commit or a gap."""

    def __init__(self, store: Store) -> None:
        self._table = Table(store, "pruned", PrunedStretch)
        self._all = self._table.values()

    def __len__(self) -> int:
        return len(self._all)

    def covering(self, number: int) -> PrunedStretch | None:
        """Returns the stretch that has this version, at one of its ends or in between."""
        place = bisect_left(self._all, number, key=lambda each: each.high)
        return self._all[place] if place < len(self._all) and self._all[place].low <= number else None

    def holding(self, number: int) -> PrunedStretch | None:
        """Returns the stretch that had this version's commit."""
        stretch = self.covering(number)
        return stretch if stretch is not None and stretch.low < number else None

    def hiding(self, number: int) -> PrunedStretch | None:
        """Returns the stretch that had this version's record."""
        stretch = self.holding(number)
        return stretch if stretch is not None and number < stretch.high else None

    def within(self, first: int, last: int) -> list[PrunedStretch]:
        """Returns the stretches that cover any of the versions from `first` to `last`."""
        start = bisect_left(self._all, first, key=lambda each: each.high)
        return self._all[start : bisect_left(self._all, last + 1, key=lambda each: each.low)]

    def includes(self, update: Update) -> bool:
        stretch = self._with_counter(update.writer, update.counter)
        return stretch is not None and stretch.includes(update)

    def includes_previous(self, update: Update) -> bool:
        """Whether a stretch applied an update with the counter of the one that this follows."""
        return self._with_counter(update.writer, update.seen[update.writer]) is not None

    def _with_counter(self, writer: DeviceId, counter: int) -> PrunedStretch | None:
        place = bisect_left(self._all, counter, key=lambda each: each.after[writer])
        return self._all[place] if place < len(self._all) and self._all[place].before[writer] < counter else None

    def rows_to_replace(self, old: list[PrunedStretch], new: list[PrunedStretch]) -> list[RowChange]:
        """Call `replace` once these rows are written."""
        rows = [self._table.delete(each.low.to_bytes(8)) for each in old]
        return rows + [self._table.put(each.low.to_bytes(8), each) for each in new]

    def replace(self, old: list[PrunedStretch], new: list[PrunedStretch]) -> None:
        lows = {each.low for each in old}
        self._all = sorted([*(each for each in self._all if each.low not in lows), *new], key=lambda each: each.low)
