"""Reads and writes git's index, as gitformat-index(5) describes it.

dulwich is not used here: it decodes the lengths of version 4 otherwise than git does, and then gives wrong paths.
"""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from oceanfs.merge.units.git.entries import Entry, UnreadableRepository, new_hash
from oceanfs.volume.inode import Inode

UNMERGED = Entry(0, b"")
"""This entry stands for a path whose merge a person has still to finish."""

_HEADER, _EXTENSION = struct.Struct(">4sII"), struct.Struct(">4sI")
_STATUS = struct.Struct(">IIII8xI8xI")
_STAGE, _HAS_MORE_FLAGS, _NAME_LENGTH = 0x3000, 0x4000, 0x0FFF
_ASSUME_UNCHANGED, _SKIP_WORK_TREE = 0x8000, 0x4000 << 16
_HIDING = _ASSUME_UNCHANGED | _SKIP_WORK_TREE
_SECOND_NS, _WORD = 10**9, 0xFFFFFFFF


class Staged(NamedTuple):
    """One stage of one path in the index."""

    entry: Entry
    flags: int = 0
    """The two bytes of flags that every entry has, and above them the two that some have."""


@dataclass(frozen=True, slots=True)
class GitIndex:
    """A parsed index. `staged` is all that it means; a path has several stages there while it is unmerged."""

    staged: dict[bytes, tuple[Staged, ...]]
    statuses: dict[bytes, bytes]
    """What `stat` said of each file when git last found it unchanged. Any `git status` may rewrite these."""

    def entry(self, path: bytes) -> Entry | None:
        stages = self.staged.get(path)
        return None if stages is None else UNMERGED if stages[0].flags & _STAGE else stages[0].entry

    def is_skipped(self, path: bytes) -> bool:
        """Whether a sparse checkout leaves this file out."""
        return path in self.staged and bool(self.staged[path][0].flags & _SKIP_WORK_TREE)

    def size_of(self, path: bytes) -> int:
        """Returns the size of the checked-out file, or 0 if git has not noted it."""
        return int(_STATUS.unpack(self.statuses[path])[-1]) if path in self.statuses else 0

    def vouches_for(self, path: bytes, inode: Inode) -> bool:
        """Whether this is the very file that git found unchanged."""
        if path not in self.statuses:
            return False
        *times, _, size_bytes = _STATUS.unpack(self.statuses[path])
        shown = [part & _WORD for time_ns in (inode.ctime_ns, inode.mtime_ns) for part in divmod(time_ns, _SECOND_NS)]
        return bool(times == shown and size_bytes == inode.content.size_bytes & _WORD)

    def hidden(self, path: bytes) -> int:
        """Returns the flags by which a person has told git to disregard the file."""
        return self.staged[path][0].flags & _HIDING if path in self.staged else 0

    def hide(self, path: bytes, hidden: int) -> None:
        if self.entry(path) not in (None, UNMERGED):
            flags = self.staged[path][0].flags & ~(_HIDING | _HAS_MORE_FLAGS) | hidden
            self.staged[path] = (Staged(self.staged[path][0].entry, flags | (_HAS_MORE_FLAGS if flags >> 16 else 0)),)

    def copy(self) -> "GitIndex":
        return GitIndex(dict(self.staged), dict(self.statuses))

    def drop(self, path: bytes) -> None:
        self.staged.pop(path, None)
        self.statuses.pop(path, None)

    def take(self, path: bytes, source: "GitIndex") -> None:
        self.drop(path)
        if path in source.staged:
            self.staged[path] = source.staged[path]
        if path in source.statuses:
            self.statuses[path] = source.statuses[path]


def differing_paths(one: GitIndex, other: GitIndex) -> list[bytes]:
    if one is other:
        return []
    return sorted({path for path, _ in one.staged.items() ^ other.staged.items()})


def parse_index(data: bytes, oid_bytes: int) -> GitIndex:
    index = GitIndex({}, {})
    try:
        if data:
            _check_extensions(data, _parse_entries(data, oid_bytes, index), len(data) - oid_bytes)
    except (struct.error, ValueError, IndexError) as error:
        raise UnreadableRepository("The index is damaged.") from error
    return index


def index_bytes(index: GitIndex, oid_bytes: int) -> bytes:
    """Encodes an index with no extensions: the optional ones only speed git up, or undo a resolution."""
    stages = [(path, staged) for path in sorted(index.staged) for staged in index.staged[path]]
    version = 3 if any(staged.flags & _HAS_MORE_FLAGS for _, staged in stages) else 2
    entries = (_entry_bytes(path, staged, index.statuses.get(path)) for path, staged in stages)
    return _with_checksum([_HEADER.pack(b"DIRC", version, len(stages)), *entries], oid_bytes)


def _parse_entries(data: bytes, oid_bytes: int, index: GitIndex) -> int:
    signature, version, count = _HEADER.unpack_from(data)
    if signature != b"DIRC" or version not in (2, 3, 4):
        raise UnreadableRepository("The index is of an unknown version.")
    fixed, at, path = struct.Struct(f">24xI12x{oid_bytes}sH"), _HEADER.size, b""
    for _ in range(count):
        mode, oid, flags = fixed.unpack_from(data, start := at)
        at += fixed.size
        if flags & _HAS_MORE_FLAGS:
            flags, at = flags | int.from_bytes(data[at : at + 2]) << 16, at + 2
        if version == 4:
            dropped, at = varint(data, at)
            path = path[: len(path) - dropped] + data[at : (end := data.index(0, at))]
            at = end + 1
        else:
            path = data[at : (end := data.index(0, at))]
            at = start + (end - start + 8 & ~7)
        staged = Staged(Entry(mode, oid.hex().encode()), flags & ~_NAME_LENGTH)
        index.staged[path] = (*index.staged.get(path, ()), staged)
        if not flags & _STAGE:
            index.statuses[path] = data[start : start + _STATUS.size]
    return at


def varint(data: bytes, at: int) -> tuple[int, int]:
    value = data[at] & 0x7F
    while data[at] & 0x80 and value < _WORD:
        at += 1
        value = (value + 1) << 7 | data[at] & 0x7F
    return value, at + 1


def _check_extensions(data: bytes, at: int, end: int) -> None:
    while at < end:
        signature, size_bytes = _EXTENSION.unpack_from(data, at)
        if not signature[:1].isupper():
            raise UnreadableRepository("The index is split or sparse, so its entries do not say all that is staged.")
        at += _EXTENSION.size + size_bytes
    if at != end:
        raise UnreadableRepository("The index is cut short.")


def _entry_bytes(path: bytes, staged: Staged, status: bytes | None) -> bytes:
    (mode, oid), flags = staged
    data = status or _STATUS.pack(0, 0, 0, 0, mode, 0)
    data += bytes.fromhex(oid.decode()) + (flags & 0xFFFF | min(len(path), _NAME_LENGTH)).to_bytes(2)
    data += ((flags >> 16).to_bytes(2) if flags & _HAS_MORE_FLAGS else b"") + path
    return data + bytes(8 - len(data) % 8)


def _with_checksum(parts: Iterable[bytes], oid_bytes: int) -> bytes:
    (checksum := new_hash(oid_bytes)).update(data := b"".join(parts))
    return data + checksum.digest()
