"""Tells how far a LevelDB or RocksDB database has been written, without reading its tables.

Merely opening one moves its log into a table, writes a new manifest and may compact. Only a write takes a new sequence
number. The layouts are those of LevelDB's `doc/log_format.md`, and of `db/version_edit.cc` in both projects.
"""

import io
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from oceanfs.merge.units.directory import Directory
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Content, Ino

MAX_READ_BYTES = 4 << 20
"""This limits the reading of a manifest, or of the end of a log. Past it, the write position is unknown."""

_REWRITTEN_BY_OPENING = re.compile(rb"CURRENT|MANIFEST-\d+|\d+\.(log|ldb|sst|dbtmp)")
_BLOCK_BYTES = 32 << 10
_FRAGMENT = struct.Struct("<4xHB")
_PADDING, _FULL, _FIRST, _MIDDLE, _LAST = range(5)
_BATCH = struct.Struct("<QI")

_LAST_SEQUENCE, _DELETED_TABLE, _FAMILY, _ADDED_FAMILY, _DROPPED_FAMILY = 4, 6, 200, 201, 202
_LEVELDB_TABLE, _ROCKSDB_TABLE = 7, 103
_FIELDS_BY_TAG = {
    **dict.fromkeys((2, 3, _LAST_SEQUENCE, 9, 10, _FAMILY, 203, 300), "n"),
    **dict.fromkeys((1, _ADDED_FAMILY), "s"),
    5: "ns",
    _DELETED_TABLE: "nn",
    _DROPPED_FAMILY: "",
    _LEVELDB_TABLE: "nnnss",
    _ROCKSDB_TABLE: "nnnssnn",
}
"""A manifest's tags, each followed by numbers (n) and strings (s)."""
_IGNORABLE_BIT = 1 << 13
_END_OF_TABLE = 1


class WritePosition(NamedTuple):
    """How far a database has been written. Only a write changes it, but two states that diverged may have the same."""

    lock: Ino
    """The lock file outlives every open, and is made anew if the database is."""
    last_sequence: int
    column_families: frozenset[int]
    unnumbered_tables: frozenset[int]
    """RocksDB can take in a ready-made table without using a sequence number."""
    other_files: dict[bytes, Content]


class _Unknown(Exception):
    """The files are damaged, too long, or of a kind that is not read here."""


@dataclass(slots=True)
class _Manifest:
    last_sequence: int = 0
    families: set[int] = field(default_factory=set)
    tables: dict[tuple[int, int], bool] = field(default_factory=dict)
    """Whether each table's entries have sequence numbers, by the table's level and number."""


def write_position_of(directory: Directory, files: dict[bytes, Content]) -> WritePosition | None:
    """Returns None if the directory is no such database, or is unreadable. `files` are those of it that hold data."""
    manifest_name = directory.read(b"CURRENT", 256).removesuffix(b"\n") if b"CURRENT" in files else b""
    if (lock := directory.ino(b"LOCK")) is None or manifest_name not in files:
        return None
    own = {name for name in files if _REWRITTEN_BY_OPENING.fullmatch(name)}
    try:
        manifest = _read_manifest(directory, files[manifest_name])
        logged = [_last_sequence_in(directory, files[name]) for name in sorted(own) if name.endswith(b".log")]
    except _Unknown:
        return None
    if not all({b"%06d.ldb" % number, b"%06d.sst" % number} & own for _, number in manifest.tables):
        return None
    return WritePosition(
        lock,
        max([manifest.last_sequence, *logged]),
        frozenset(manifest.families),
        frozenset(number for (_, number), is_numbered in manifest.tables.items() if not is_numbered),
        {name: content for name, content in files.items() if name not in own},
    )


def _last_sequence_in(directory: Directory, log: Content) -> int:
    """Reads back from the log's end until it finds a whole batch of writes."""
    start, step = log.size_bytes - log.size_bytes % _BLOCK_BYTES, _BLOCK_BYTES
    while not (batches := list(_records(directory, log, start))):
        if not start:
            return 0
        start, step = max(start - step, 0), step * 2
    if len(batches[-1]) < _BATCH.size:
        raise _Unknown
    first, count = _BATCH.unpack_from(batches[-1])
    return int(first + count - 1)


def _read_manifest(directory: Directory, content: Content) -> _Manifest:
    manifest = _Manifest()
    for record in _records(directory, content, 0):
        edit, family = io.BytesIO(record), 0
        while edit.tell() < len(record):
            tag, numbers = _read_change(edit)
            if tag == _LAST_SEQUENCE:
                manifest.last_sequence = max(manifest.last_sequence, numbers[0])
            elif tag in (_LEVELDB_TABLE, _ROCKSDB_TABLE):
                manifest.tables[numbers[0], numbers[1]] = tag == _LEVELDB_TABLE or numbers[-1] > 0
            elif tag == _DELETED_TABLE:
                manifest.tables.pop((numbers[0], numbers[1]), None)
            elif tag == _FAMILY:
                family = numbers[0]
            elif tag == _ADDED_FAMILY:
                manifest.families.add(family)
            elif tag == _DROPPED_FAMILY:
                manifest.families.discard(family)
    return manifest


def _read_change(edit: io.BytesIO) -> tuple[int, list[int]]:
    """Reads one tag, and returns it with the numbers among its fields."""
    tag, numbers = _read_number(edit), []
    if (fields := _FIELDS_BY_TAG.get(tag, "s" if tag & _IGNORABLE_BIT else None)) is None:
        raise _Unknown
    for kind in fields:
        if kind == "n":
            numbers.append(_read_number(edit))
        else:
            _skip_string(edit)
    while tag == _ROCKSDB_TABLE and _read_number(edit) != _END_OF_TABLE:
        _skip_string(edit)
    return tag, numbers


def _skip_string(edit: io.BytesIO) -> None:
    size_bytes = _read_number(edit)
    if size_bytes > MAX_READ_BYTES or len(edit.read(size_bytes)) < size_bytes:
        raise _Unknown


def _read_number(edit: io.BytesIO) -> int:
    number = 0
    for shift in range(0, 64, 7):
        if not (byte := edit.read(1)):
            break
        number |= (byte[0] & 0x7F) << shift
        if byte[0] < 0x80:
            return number
    raise _Unknown


def _records(directory: Directory, content: Content, start: int) -> Iterator[bytes]:
    """Yields the whole records from the start of a block on. A record may be cut into fragments, one to a block."""
    if content.size_bytes - start > MAX_READ_BYTES:
        raise _Unknown
    fragments: list[bytes] = []
    for offset in range(start, content.size_bytes, _BLOCK_BYTES):
        block, at = read_content(directory.records.node_store, content, offset, _BLOCK_BYTES), 0
        while at + _FRAGMENT.size <= len(block):
            size_bytes, kind = _FRAGMENT.unpack_from(block, at)
            at += _FRAGMENT.size + size_bytes
            if kind > _LAST or at > _BLOCK_BYTES:
                raise _Unknown
            if kind == _PADDING or at > len(block):
                break
            if kind in (_FULL, _FIRST):
                fragments = [block[at - size_bytes : at]]
            elif fragments:
                fragments.append(block[at - size_bytes : at])
            if kind in (_FULL, _LAST) and fragments:
                yield b"".join(fragments)
                fragments = []
