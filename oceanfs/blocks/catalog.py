"""What the pack log adds up to: where each block is, and the present value of each row of state.

A block is *whole* when it and everything below it is here, and *incomplete* when it is here but something below
it may not be. Only incomplete blocks are listed, so "do I hold this version?" is one look-up.

An *offloaded* block has no children and is in the archive. It counts as held, though reading it here fails.
"""

import logging
import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from oceanfs.blocks.index import LmdbIndex
from oceanfs.blocks.names import Bguid
from oceanfs.blocks.packs import Position, Record, RecordKind, offset_of, pack_of
from oceanfs.blocks.sealing import children_of
from oceanfs.encoding.records import decode

log = logging.getLogger(__name__)

FIRST_STATE_KEY = b"\1"
"""Keys below this one are the catalog's own rows. They are not logged, since they follow from the log."""

OFFLOADED = b"offloaded/"
"""Rows with this prefix count as state, so they are logged, and outlive the index."""

_BLOCK, _INCOMPLETE, _DAMAGED, _PACK = b"\0b", b"\0h", b"\0d", b"\0p"
_PLACE = struct.Struct(">QI?")


class BlockLocation(NamedTuple):
    """Where a block is in the pack log."""

    position: Position
    size_bytes: int
    has_children: bool


@dataclass(frozen=True, slots=True)
class RowChange:
    """A new value for one row of state. None deletes the row."""

    key: bytes
    value: bytes | None


@dataclass(frozen=True, slots=True)
class Batch:
    """Row changes that are logged as one record, and so survive a crash together."""

    changes: tuple[RowChange, ...]
    replaces: tuple[bytes, ...] = ()
    """If this holds a start key and a stop key, the changes are all the rows that exist between them."""


def prefix_end(prefix: bytes) -> bytes:
    prefix = prefix.rstrip(b"\xff")
    return prefix[:-1] + bytes([prefix[-1] + 1])


@dataclass(frozen=True, slots=True)
class Survivors:
    """The blocks that a sweep keeps: those that were marked, and those written since it began."""

    marked: set[Bguid]
    written_from: Position


class Catalog:
    """Looks up blocks in the index, and brings the index up to date with each record of the log."""

    def __init__(self, index: LmdbIndex) -> None:
        self._index = index
        self.incomplete: set[Bguid] = set()
        self.damaged: set[Bguid] = set()
        self.on_damage: Callable[[], object] = lambda: None
        self.healed = 0
        """How many times a sound copy has replaced a damaged block."""
        self.survivors: Survivors | None = None
        """While garbage is being collected, every other block is condemned, and hidden."""
        self.has_offloaded = False
        """While this is false, `is_offloaded` needs no look-up."""

    def load(self) -> None:
        self.incomplete, self.damaged = set(self._names(_INCOMPLETE)), set(self._names(_DAMAGED))
        self.has_offloaded = any(self.offloaded())
        self.on_damage()

    def place(self, name: Bguid) -> BlockLocation | None:
        row = self._index.get(_BLOCK + name)
        if row is None:
            return None
        place = BlockLocation._make(_PLACE.unpack(row))
        if self.survivors is None or place.position >= self.survivors.written_from:
            return place
        return place if name in self.survivors.marked and not self.is_offloaded(name) else None

    def names(self) -> Iterator[Bguid]:
        """Yields the name of every block in the index, even a condemned one."""
        return self._names(_BLOCK)

    def offloaded(self) -> Iterator[Bguid]:
        """Yields the name of every offloaded block, even a condemned one."""
        return self._names(OFFLOADED)

    def is_offloaded(self, name: Bguid) -> bool:
        is_listed = self.has_offloaded and self._index.get(OFFLOADED + name) is not None
        return is_listed and (self.survivors is None or name in self.survivors.marked)

    def is_here(self, name: Bguid) -> bool:
        """Whether a sound copy is on this device's disk. `has` also counts a block that is only in the archive."""
        return self.place(name) is not None and name not in self.damaged

    def has(self, name: Bguid) -> bool:
        return (self.place(name) is not None or self.is_offloaded(name)) and name not in self.damaged

    def is_whole(self, name: Bguid) -> bool:
        return name not in self.incomplete and self.has(name)

    def pack_ends(self) -> dict[int, Position]:
        """Returns the number of each pack that should exist, and the position where it should end."""
        ends = (self._index.get(key) or b"" for key in self._index.keys(_PACK, prefix_end(_PACK)))
        return {pack_of(end): end for end in map(Position, map(int.from_bytes, ends))}

    def pack_end(self, number: int) -> Position | None:
        row = self._index.get(_PACK + number.to_bytes(4))
        return None if row is None else Position(int.from_bytes(row))

    def stored_bytes(self) -> int:
        return sum(map(offset_of, self.pack_ends().values()))

    def replay(self, record: Record) -> None:
        if record.kind == RecordKind.BLOCK:
            children = children_of(record.payload)
            self.note_block(record.name, BlockLocation(record.position, len(record.payload), bool(children)), children)
            if self.has_offloaded and not all(map(self.is_here, children)):
                self.note_incomplete(record.name)  # it may be garbage, whose offloaded children a later record drops
        elif record.kind == RecordKind.STATE:
            self.note_batch(decode(Batch, record.payload))
        self.note_end(Position(record.position + len(record.payload)))

    def note_block(self, name: Bguid, place: BlockLocation, unchecked_children: Iterable[Bguid]) -> None:
        self._index.set(_BLOCK + name, _PLACE.pack(*place))
        if name in self.damaged:
            self._flag(name, self.damaged, _DAMAGED, False)
            self.healed += 1
        if not all(map(self.is_whole, unchecked_children)):
            self._flag(name, self.incomplete, _INCOMPLETE, True)

    def note_batch(self, batch: Batch) -> None:
        if batch.replaces:
            for key in list(self._index.keys(*batch.replaces)):
                self._index.set(key, None)
        for change in batch.changes:
            self._index.set(change.key, change.value)
            self.has_offloaded |= change.key.startswith(OFFLOADED)

    def note_end(self, end: Position) -> None:
        self._index.set(_PACK + (end >> 32).to_bytes(4), end.to_bytes(8))

    def note_incomplete(self, name: Bguid) -> None:
        self._flag(name, self.incomplete, _INCOMPLETE, True)

    def note_whole(self, name: Bguid) -> None:
        self._flag(name, self.incomplete, _INCOMPLETE, False)

    def note_damaged(self, name: Bguid) -> None:
        if name not in self.damaged:
            log.warning("block %s is damaged", name.hex())
        self._flag(name, self.damaged, _DAMAGED, True)
        self.on_damage()

    def note_sound(self, name: Bguid) -> None:
        self._flag(name, self.damaged, _DAMAGED, False)

    def forget_block(self, name: Bguid) -> None:
        self._index.set(_BLOCK + name, None)
        self._flag(name, self.incomplete, _INCOMPLETE, False)
        self._flag(name, self.damaged, _DAMAGED, False)

    def forget_pack(self, number: int) -> None:
        self._index.set(_PACK + number.to_bytes(4), None)

    def _names(self, prefix: bytes) -> Iterator[Bguid]:
        return (Bguid(key[len(prefix) :]) for key in self._index.keys(prefix, prefix_end(prefix)))

    def _flag(self, name: Bguid, flagged: set[Bguid], prefix: bytes, wanted: bool) -> None:
        if wanted != (name in flagged):
            (flagged.add if wanted else flagged.remove)(name)
            self._index.set(prefix + name, b"" if wanted else None)
