"""Pack files: one append-only log of everything a device stores, cut into files.

Blocks and changes of small state share the log. One `fdatasync` therefore makes any action durable together with
every block it names, and what survives a crash is a prefix of what happened.
"""

import enum
import errno
import logging
import os
import re
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NewType

import trio

from oceanfs.blocks.names import Bguid, name_for
from oceanfs.encoding.records import check_format
from oceanfs.syscalls import sync_directory

log = logging.getLogger(__name__)

PACK_FORMAT = 1
PACK_BYTES = 32 << 20
MAX_OPEN_PACKS = 128
MAX_RUN_RECORDS = 512
"""`pwritev` takes 1,024 buffers."""
MAX_CORRECTED_BYTES = 16 << 10
"""Trying each bit of a record this large takes about a second."""

Position = NewType("Position", int)
"""A place in the log is its pack's number times 2**32, plus its offset. Only hot paths take it apart by hand."""
Gap = tuple[int, int]
"""The positions at which a stretch of one pack with no sound record starts and stops."""

_MAGIC = b"\xf0\x0c\xea\x17"
_FIELDS = struct.Struct(">4sBBIQ32s")  # magic, format, kind, payload size, durable position, payload hash
_HEADER_BYTES = _FIELDS.size + 4  # and a CRC of those


class RecordKind(enum.IntEnum):
    """What a record of the log holds."""

    BLOCK = 1
    STATE = 2
    START = 3
    """This opens each pack with the position at which the one before it ended, so that a lost tail shows."""
    MARK = 4
    """This records only how much of the log was durable."""


@dataclass(frozen=True, slots=True)
class Record:
    """One sound record of the log. `position` is where its payload starts."""

    kind: int
    name: Bguid
    payload: bytes
    position: Position
    durable: Position
    """How much of the log was known to be on disk when this was written."""

    @property
    def start(self) -> int:
        return self.position - _HEADER_BYTES


@dataclass(frozen=True, slots=True)
class Flush:
    """The blocking half of a sync, safe to run in a thread."""

    descriptors: tuple[int, ...]
    directory: Path | None
    position: Position

    def run(self) -> None:
        for descriptor in self.descriptors:
            os.fdatasync(descriptor)
        if self.directory is not None:
            sync_directory(self.directory)


def pack_of(position: Position) -> int:
    return position >> 32


def offset_of(position: Position) -> int:
    return position & 0xFFFFFFFF


def start_of(pack: int) -> Position:
    return Position(pack << 32)


class PackLog:
    """Appends records to the pack files, reads them back, and recovers them after a crash."""

    def __init__(self, directory: Path, pack_bytes: int = PACK_BYTES) -> None:
        directory.mkdir(mode=0o700, exist_ok=True)
        self._directory, self._pack_bytes = directory, min(pack_bytes, PACK_BYTES)
        self._is_ended = False
        self.oldest = 0
        """The number of the first pack."""
        self._readers: dict[int, int] = {}
        self._writers: dict[int, int] = {}
        """The descriptors of the last pack, and of any earlier ones that are not yet synced."""
        self.end = self.durable = Position(0)

    def recover(self, start: Position, synced: int = 0) -> Iterator[Record]:
        """Yields the sound records from `start` on, then cuts off a torn tail. Runs once, before any append.

        A gap is a torn write unless it lies before `synced`, or a later record vouches that it had been synced. Then
        it is rot, and what follows it is kept.
        """
        self.end = self.durable = start
        vouched: Position | None = None
        for record in self.scan(start):
            if self._follows(record) != self.end:
                if vouched is None:
                    vouched = max(later.durable for later in self.scan(self.end))
                if max(vouched, synced) <= self.end:
                    log.warning("dropped a torn tail of the log, from pack %d on", pack_of(self.end))
                    break
            self.end = Position(record.position + len(record.payload))
            yield record
        self.end = Position(max(self.end, synced))
        self._cut()

    def append(self, kind: RecordKind, name: Bguid, payload: bytes) -> Position:
        """Writes the record whole or not at all, and returns where its payload is."""
        self._start_pack_if_due()
        return self._write(self.end, kind, name, payload)

    def append_blocks(self, blocks: Sequence[tuple[Bguid, bytes]]) -> list[Position]:
        """Writes as many leading blocks as one pack and one system call take, all or none. Returns where each is."""
        self._start_pack_if_due()
        parts, positions, at = list[bytes](), list[Position](), int(self.end)
        for name, stored in blocks[:MAX_RUN_RECORDS]:
            parts += self._header(RecordKind.BLOCK, name, stored), stored
            positions.append(Position(at + _HEADER_BYTES))
            at += _HEADER_BYTES + len(stored)
            if at & 0xFFFFFFFF >= self._pack_bytes:
                break
        self._write_parts(self.end, parts, at - self.end)
        return positions

    def read(self, position: Position, size_bytes: int) -> bytes:
        """Returns the bytes unverified. They are short or empty if the pack is damaged or gone."""
        number = position >> 32
        try:
            descriptor = self._readers.get(number)
            if descriptor is None:
                if len(self._readers) >= MAX_OPEN_PACKS:
                    os.close(self._readers.pop(next(iter(self._readers))))
                descriptor = self._readers[number] = os.open(self._path(number), os.O_RDONLY)
            return os.pread(descriptor, size_bytes, position & 0xFFFFFFFF)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.EIO):
                return b""
            raise

    def end_pack(self) -> None:
        """Makes the next record open a new pack."""
        self._is_ended = True

    async def delete(self, number: int) -> None:
        """Deletes a synced pack other than the last. This is durable, since what deletes its rows may be dropped next.

        The kernel frees a file's pages and extents when it is last closed, which is slow. So a thread closes it.
        """
        self.read(start_of(number), 0)  # opens it, if it is there
        self._path(number).unlink(missing_ok=True)
        descriptor = self._readers.pop(number, None)

        def finish() -> None:
            if descriptor is not None:
                os.close(descriptor)
            sync_directory(self._directory)

        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(finish)
        self.oldest = self.numbers()[0] if number == self.oldest else self.oldest

    def records_in(self, end: Position) -> list[Record]:
        """Returns one pack's sound records, bypassing the page cache if it can. It blocks, and is safe in a thread."""
        start = start_of(pack_of(end))
        return [record for record in self._scan_pack(start, uncached=True) if record.position <= end]

    def gaps_in(self, end: Position) -> list[tuple[int, int]]:
        return self.gaps_between(self.records_in(end), end)

    @staticmethod
    def gaps_between(records: list[Record], end: Position) -> list[tuple[int, int]]:
        """Returns the ranges of a pack that its sound records do not cover."""
        stops = [start_of(pack_of(end)), *(record.position + len(record.payload) for record in records)]
        starts = [*(record.start for record in records), end]
        return [(stop, start + 1) for stop, start in zip(stops, starts, strict=True) if stop < start]

    def blocks_in(self, gap: Gap) -> tuple[list[Bguid], bool]:
        """Names the blocks whose headers open a gap, and says whether it held nothing else that matters."""
        names, (at, stop) = [], gap
        while at < stop and (header := _parse_header(self.read(Position(at), _HEADER_BYTES), 0)) is not None:
            kind, size_bytes, _, name = header
            if kind == RecordKind.STATE:
                break
            names += [name] * (kind == RecordKind.BLOCK)
            at += _HEADER_BYTES + size_bytes
        return names, at >= stop

    def size_of(self, number: int) -> int:
        """Returns the length of a pack's file, or 0 if it is gone."""
        try:
            return self._path(number).stat().st_size
        except FileNotFoundError:
            return 0

    def begin_flush(self) -> Flush:
        new_pack = pack_of(self.end) != pack_of(self.durable)
        return Flush(tuple(self._writers.values()), self._directory if new_pack else None, self.end)

    def end_flush(self, flush: Flush) -> None:
        self.durable = flush.position
        for number in [number for number in self._writers if number < pack_of(flush.position)]:
            os.close(self._writers.pop(number))

    def close(self) -> None:
        for descriptors in (self._readers, self._writers):
            while descriptors:
                os.close(descriptors.popitem()[1])

    def _write(self, at: Position, kind: RecordKind, name: Bguid, payload: bytes) -> Position:
        self._write_parts(at, (self._header(kind, name, payload), payload), _HEADER_BYTES + len(payload))
        return Position(at + _HEADER_BYTES)

    def _header(self, kind: RecordKind, name: Bguid, payload: bytes) -> bytes:
        fields = _FIELDS.pack(_MAGIC, PACK_FORMAT, kind, len(payload), self.durable, name)
        return fields + zlib.crc32(fields).to_bytes(4)

    def _write_parts(self, at: Position, parts: Sequence[bytes], size_bytes: int) -> None:
        if os.pwritev(self._writers[at >> 32], parts, at & 0xFFFFFFFF) != size_bytes:
            os.ftruncate(self._writers[at >> 32], at & 0xFFFFFFFF)  # or recovery would search the remains
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self.end = Position(at + size_bytes)

    def _start_pack_if_due(self) -> None:
        if self._is_ended or self.end >> 32 not in self._writers or self.end & 0xFFFFFFFF >= self._pack_bytes:
            self._start_pack()
            self._is_ended = False

    def _start_pack(self) -> None:
        number, previous_end = pack_of(self.end) + 1, self.end.to_bytes(8)
        if number not in self._writers:
            self._writers[number] = os.open(self._path(number), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
        try:
            self._write(start_of(number), RecordKind.START, name_for(previous_end), previous_end)
        except OSError:
            os.close(self._writers.pop(number))
            raise

    @staticmethod
    def _follows(record: Record) -> int:
        return int.from_bytes(record.payload) if record.kind == RecordKind.START else record.start

    def scan(self, start: Position) -> Iterator[Record]:
        for number in self.numbers():
            if number >= pack_of(start):
                yield from self._scan_pack(max(start, start_of(number)))

    def _scan_pack(self, start: Position, *, uncached: bool = False) -> Iterator[Record]:
        data = _read_from(self._path(pack_of(start)), offset_of(start), uncached)
        at, is_boundary = 0, True
        while 0 <= at < len(data):
            record, resume = _parse(data, at, start)
            if record is None and is_boundary and not uncached and (record := _corrected(data, at, start)):
                resume = at + _HEADER_BYTES + len(record.payload)
            if record is not None:
                yield record
            is_boundary = resume > at + 1
            at = resume if is_boundary else data.find(_MAGIC, resume)

    def _cut(self) -> None:
        """Drops whatever lies past the end, and syncs the rest: a killed process leaves it in the page cache."""
        last, numbers = pack_of(self.end), self.numbers()
        for number in numbers:
            if number > last:
                self._path(number).unlink()
            elif number >= pack_of(self.durable):
                self._writers[number] = os.open(self._path(number), os.O_WRONLY)
                if number == last:
                    os.ftruncate(self._writers[last], offset_of(self.end))
                os.fdatasync(self._writers[number])
                if number < last:
                    os.close(self._writers.pop(number))
        sync_directory(self._directory)
        self.durable, self.oldest = self.end, min(numbers, default=1)

    def numbers(self) -> list[int]:
        return sorted(int(name[:8]) for name in os.listdir(self._directory) if re.fullmatch(r"[0-9]{8}\.pack", name))

    def _path(self, number: int) -> Path:
        return self._directory / f"{number:08}.pack"


def _read_from(path: Path, offset: int, uncached: bool) -> bytes:
    """Reads a pack from `offset` on. A missing file is empty, and a stretch that the disk cannot read is zeros."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return b""
    try:
        if uncached:
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        return _read_around_errors(descriptor, offset, max(os.fstat(descriptor).st_size - offset, 0))
    finally:
        os.close(descriptor)


def _read_around_errors(descriptor: int, offset: int, size_bytes: int) -> bytes:
    try:
        if len(data := os.pread(descriptor, size_bytes, offset)) == size_bytes:
            return data
    except OSError as error:
        if error.errno != errno.EIO:
            raise
    if size_bytes <= 4096:
        return bytes(size_bytes)
    first = _read_around_errors(descriptor, offset, half := size_bytes // 2)
    return first + _read_around_errors(descriptor, offset + half, size_bytes - half)


def _is_header(data: bytes) -> bool:
    return data[_FIELDS.size :] == zlib.crc32(data[: _FIELDS.size]).to_bytes(4) and data.startswith(_MAGIC)


def _parse_header(data: bytes, at: int) -> tuple[int, int, Position, Bguid] | None:
    """Returns the kind, the payload's size, the durable position and the payload's hash, if the header is sound."""
    if not _is_header(data[at : at + _HEADER_BYTES]):
        return None
    _, pack_format, kind, size_bytes, durable, name = _FIELDS.unpack_from(data, at)
    check_format("pack", pack_format, PACK_FORMAT)
    return kind, size_bytes, durable, name


def _parse(data: bytes, at: int, origin: int) -> tuple[Record | None, int]:
    """Returns the record if it is sound, and where to look next: never inside a payload, which a peer may choose."""
    if (header := _parse_header(data, at)) is None:
        return None, at + 1
    (kind, size_bytes, durable, name), body = header, at + _HEADER_BYTES
    payload = data[body : body + size_bytes]
    record = Record(kind, name, payload, Position(origin + body), durable) if name_for(payload) == name else None
    return record, body + size_bytes


def _corrected(data: bytes, at: int, origin: int) -> Record | None:
    """Returns a record of state in which one bit has flipped. No peer has a copy of that, as one may of a block.

    Only a replay does this. The scrub still sees a gap, and has the state logged again.
    """
    header = _flip_until(_is_header, data[at : at + _HEADER_BYTES])
    if header is None or (fields := _parse_header(header, 0)) is None:
        return None
    (kind, size_bytes, durable, name), body = fields, at + _HEADER_BYTES
    if kind != RecordKind.STATE or size_bytes > min(MAX_CORRECTED_BYTES, len(data) - body):
        return None
    if (payload := _flip_until(lambda tried: name_for(tried) == name, data[body : body + size_bytes])) is None:
        return None
    log.warning("corrected a flipped bit in pack %d; check this machine's disk and memory", origin >> 32)
    return Record(kind, name, payload, Position(origin + body), durable)


def _flip_until(is_right: Callable[[bytes], bool], data: bytes) -> bytes | None:
    """Returns the data as it is or with one bit changed, whichever is right."""
    flipped = (
        data[:at] + bytes([byte ^ 1 << bit]) + data[at + 1 :] for at, byte in enumerate(data) for bit in range(8)
    )
    return next(filter(is_right, chain([data], flipped)), None)
