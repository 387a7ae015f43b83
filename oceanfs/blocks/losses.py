"""Notices, as the log is replayed, that records which had been synced are gone, and keeps that fact until it is told.

A block whose header survives is known by name, so it is only marked as damaged, and a peer's copy heals it. Anything
else may have been a change of state. The device has then gone back in part, like one restored from a backup.
"""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from oceanfs.blocks.catalog import Catalog, RowChange
from oceanfs.blocks.index import LmdbIndex
from oceanfs.blocks.packs import Gap, PackLog, Position, Record, RecordKind, pack_of, start_of

UNREPORTED_LOSS = b"loss/unreported"
"""This row holds the time at which a loss was found, until `fsck --repair` has dealt with it."""
FORGETFUL = b"loss/forgetful"
"""This row stays until the device has begun to act as one that may have forgotten its votes."""
MENDED = b"mended/"
"""For each pack whose state was logged again from the index, a row holds how many bytes of it were damaged then."""
_KNOWN_GAP = b"loss/at/"


def rows_for_loss() -> list[RowChange]:
    return [RowChange(UNREPORTED_LOSS, max(int(time.time()), 0).to_bytes(8)), RowChange(FORGETFUL, b"")]


@dataclass(slots=True)
class GapFinder:
    """Is shown the sound records from `start` on, and finds the stretches of the log that they leave uncovered."""

    packs: PackLog
    start: Position
    _gaps: list[Gap] = field(default_factory=list)
    _covered: dict[int, int] = field(default_factory=dict)
    _declared: dict[int, int] = field(default_factory=dict)
    """For each pack, these hold where its last sound record ends, and where the next pack says that it ended."""

    def see(self, record: Record) -> None:
        pack = pack_of(record.position)
        if (covered := self._covered_in(pack)) < record.start:
            self._gaps.append((covered, record.start))
        self._covered[pack] = record.position + len(record.payload)
        if record.kind == RecordKind.START:
            previous_end = Position(int.from_bytes(record.payload))
            self._declared[pack_of(previous_end)] = previous_end

    def gaps(self) -> list[Gap]:
        """A pack that is absent may have been collected, unless it is the last or lies after a checkpoint."""
        return sorted([*self._gaps, *self._tails()])

    def _tails(self) -> Iterator[Gap]:
        last = pack_of(self.packs.end)
        declared = self._declared | {last: self.packs.end}
        for pack in {*self.packs.numbers(), last, *(declared if self.start else ())}:
            if pack_of(self.start) <= pack <= last:
                end = declared[pack] if pack in declared else start_of(pack) + self.packs.size_of(pack)
                if (covered := self._covered_in(pack)) < end:
                    yield covered, end

    def _covered_in(self, pack: int) -> int:
        return self._covered.get(pack) or max(self.start, start_of(pack))


def assess(gaps: list[Gap], packs: PackLog, catalog: Catalog, index: LmdbIndex) -> list[RowChange]:
    """Marks the damaged blocks in the gaps. Returns a row for each gap that is new and may have held state."""
    damaged_bytes, rows = Counter[int](), []
    for start, stop in gaps:
        damaged_bytes[start >> 32] += stop - start + 1  # as the scrub counts
    for start, stop in gaps:
        blocks, is_all = packs.blocks_in((start, stop))
        for name in blocks:
            if not catalog.has(name):
                catalog.note_damaged(name)
        was_mended = int.from_bytes(index.get(MENDED + (start >> 32).to_bytes(4)) or b"") >= damaged_bytes[start >> 32]
        row = RowChange(_KNOWN_GAP + start.to_bytes(8), stop.to_bytes(8))
        if not (is_all or was_mended or index.get(row.key) == row.value):
            rows.append(row)
    return rows
