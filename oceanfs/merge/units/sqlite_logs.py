"""Finds the pages that SQLite would take from a write-ahead log or a hot journal, in place of the main file's.

The layouts are those of SQLite's "Database File Format", sections 3 and 4. Both readers yield after each small piece of
work, and return None for a file that they cannot vouch for.
"""

import struct
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field

from oceanfs.btree.nodes import NodeStore
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Content

PAGE_SIZES = frozenset(512 << shift for shift in range(8))
JOURNAL_MAGIC = bytes.fromhex("d9d505f920a163d7")

_PIECE_BYTES = 32 << 10
_WORD_ORDER_BY_MAGIC = {0x377F0682: "<", 0x377F0683: ">"}
WAL_VERSION = 3007000
WAL_HEADER = struct.Struct(">III4x8sII")
_FRAME_HEADER = struct.Struct(">II8sII")
_JOURNAL_HEADER = struct.Struct(">8sIIIII")
_SECTOR_SIZES = frozenset(32 << shift for shift in range(12))
_WORD_MASK = 0xFFFFFFFF


@dataclass(frozen=True, slots=True)
class Overlay:
    """The pages that a log or journal puts in place of the main file's. By default there are none."""

    source: Content = field(default_factory=Content)
    page_bytes: int = 0
    page_count: int | None = None
    """The number of pages that the database then has, or None to go by the main file."""
    offsets: dict[int, int] = field(default_factory=dict)
    """Where in `source` each page is, by the page's number. The first is 1."""


def reading_log(node_store: NodeStore, log: Content) -> Generator[None, None, Overlay | None]:
    """Reads a log's frames up to the last commit, among those whose salts and running checksum hold."""
    header = read_content(node_store, log, 0, WAL_HEADER.size).ljust(WAL_HEADER.size, b"\0")
    magic, version, page_bytes, salts, *sums = WAL_HEADER.unpack(header)
    order = _WORD_ORDER_BY_MAGIC.get(magic)
    if order is None or version != WAL_VERSION or page_bytes not in PAGE_SIZES:
        return None
    if checksum(order, header[:24], [0, 0]) != sums:
        return None
    committed, uncommitted, page_count = dict[int, int](), dict[int, int](), None
    for at, frame in _records(node_store, log, WAL_HEADER.size, _FRAME_HEADER.size + page_bytes):
        number, count_after_commit, frame_salts, *stored_sums = _FRAME_HEADER.unpack_from(frame)
        if frame_salts != salts or not number:
            break
        if (sums := checksum(order, frame[:8] + frame[_FRAME_HEADER.size :], sums)) != stored_sums:
            break
        uncommitted[number] = at + _FRAME_HEADER.size
        if count_after_commit:
            committed |= uncommitted
            uncommitted, page_count = {}, count_after_commit
        yield
    return Overlay(log, page_bytes, page_count, committed)


def reading_journal(node_store: NodeStore, journal: Content) -> Generator[None, None, Overlay | None]:
    """Finds the pages that a rollback would put back. A journal is a run of segments, each a header and records."""
    header = read_content(node_store, journal, 0, _JOURNAL_HEADER.size).ljust(_JOURNAL_HEADER.size, b"\0")
    magic, _, _, page_count, sector_bytes, page_bytes = _JOURNAL_HEADER.unpack(header)
    if magic != JOURNAL_MAGIC or page_bytes not in PAGE_SIZES or sector_bytes not in _SECTOR_SIZES:
        return None
    if read_content(node_store, journal, journal.size_bytes - len(magic), len(magic)) == magic:
        return None  # the transaction spans several databases, and another file says whether it committed
    overlay, start, record_bytes = Overlay(journal, page_bytes, page_count), 0, 4 + page_bytes + 4
    while start + sector_bytes <= journal.size_bytes:
        magic, count, nonce, *_ = _JOURNAL_HEADER.unpack(read_content(node_store, journal, start, _JOURNAL_HEADER.size))
        if magic != JOURNAL_MAGIC:
            break
        start += sector_bytes
        for _, (at, record) in zip(range(count), _records(node_store, journal, start, record_bytes), strict=False):
            number, page, stored_sum = int.from_bytes(record[:4]), record[4:-4], int.from_bytes(record[-4:])
            if not number:
                return overlay
            if number <= page_count:
                if (nonce + sum(page[page_bytes - 200 : 0 : -200])) & _WORD_MASK != stored_sum:
                    return overlay
                overlay.offsets[number] = at + 4
            yield
        start += count * record_bytes
        start += -start % sector_bytes
        yield
    return overlay


def _records(node_store: NodeStore, content: Content, start: int, record_bytes: int) -> Iterator[tuple[int, bytes]]:
    """Yields each whole record from `start` on, with its offset."""
    piece_bytes = max(_PIECE_BYTES // record_bytes, 1) * record_bytes
    for offset in range(start, content.size_bytes, piece_bytes):
        piece = read_content(node_store, content, offset, piece_bytes)
        for at in range(0, len(piece) - record_bytes + 1, record_bytes):
            yield offset + at, piece[at : at + record_bytes]


def checksum(order: str, data: bytes, sums: list[int]) -> list[int]:
    first, second = sums
    for one, other in struct.iter_unpack(order + "II", data):
        first = (first + one + second) & _WORD_MASK
        second = (second + other + first) & _WORD_MASK
    return [first, second]
