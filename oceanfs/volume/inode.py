"""Inodes, as the tree stores them for each file, directory or link, and their numbers and owners."""

import enum
import os
import stat
from dataclasses import dataclass
from typing import NamedTuple, NewType

import msgpack

from oceanfs.blocks.names import Ref
from oceanfs.btree.nodes import NO_REF, Value
from oceanfs.encoding.shapes import Malformed, NewerFormat, without_defaults

Ino = NewType("Ino", int)

ROOT = Ino(1)
LOCAL_BIT = 1 << 61
"""This bit is set in the numbers of the local tree's inodes. All other inode numbers are below it."""

MAX_NAME_BYTES = 255
SNAPSHOTS = b".snapshots"
_NOT_NAMES, _SLASH = frozenset((b"", b".", b"..", SNAPSHOTS)), ord("/")
MAX_FILE_BYTES = 1 << 60
MAX_LINKS = 65_000
MIN_TIME_NS, MAX_TIME_NS = -(1 << 63), (1 << 64) - 1

MOUNTING_USER = 0xFFFFFFFF
"""This is stored in place of the uid or gid of whoever runs the device. No real user has it."""


_FIRST_FIELDS = 13
"""An inode's value has this many fields, then four of its content, then those added since that are not defaults."""
MAX_DECODED = 4096
_new = tuple.__new__
_pack = msgpack.Packer().pack


class FsError(OSError):
    """An operation refused as a filesystem would refuse it."""

    def __init__(self, code: int) -> None:
        super().__init__(code, os.strerror(code))


class ContentForm(enum.IntEnum):
    """How content is stored: in the inode, as one block, or as a tree of extents."""

    INLINE = 0
    BLOCK = 1
    EXTENTS = 2


class ContentMark(enum.IntFlag):
    """What a writer tells later merges about the content that it wrote."""

    UNFINISHED = 1
    """A program had emptied the file, and was still writing it."""
    NO_TEXT_MERGE = 2
    APPENDED = 4
    """The last program to write the file only added to its end, and did not save it whole."""


class Content(NamedTuple):
    """A file's bytes or a symlink's target, as one small value: copying it moves no data."""

    form: int = ContentForm.INLINE
    size_bytes: int = 0
    stored_bytes: int = 0
    """The size less the holes."""
    inline: bytes = b""
    ref: Ref = NO_REF


class Inode(NamedTuple):
    """A file's attributes and content. A new field goes just before `content`, with an `int` or `bytes` default."""

    mode: int
    uid: int
    gid: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    rdev: int = 0
    links: int = 0
    """How many entries name the inode. `Records` keeps this count and the next two in step with the entries."""
    children: int = 0
    subdirectories: int = 0
    lineage: int = 0
    """If the file was saved over another, the number of the first inode in that chain of saves. Otherwise 0."""
    marks: int = 0
    merged: bytes = b""
    """If a merge made this content: the method, a space, and a digest of what it was made from.

    On a directory that is merged as one thing, it names the last merge that copied it or brought it back.
    """
    editors: bytes = b""
    """The devices that have changed the inode; see `editors.py`. It is filled in when a change is published."""
    locked_among: bytes = b""
    """If the content was written under locks on ranges, the devices that those excluded; see `range_locks.py`."""
    content: Content = Content()

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)

    def reads_like(self, other: "Inode") -> bool:
        """Whether a file has the same bytes as its copy in another volume, where they may be stored differently."""
        is_untouched = (self.mtime_ns, self.content[:-1]) == (other.mtime_ns, other.content[:-1])
        return is_untouched or self.content == other.content

    def with_content_of(self, other: "Inode") -> "Inode":
        return self._replace(
            content=other.content, marks=other.marks, merged=other.merged, locked_among=other.locked_among
        )

    # Every write and every change of a name needs one of these, and `_replace` takes four times as long.
    def touched(self, now_ns: int) -> "Inode":
        return _new(Inode, (*self[:4], now_ns, now_ns, *self[6:]))

    def with_attributes(self, mode: int, uid: int, gid: int, atime_ns: int, mtime_ns: int, ctime_ns: int) -> "Inode":
        return _new(Inode, (mode, uid, gid, atime_ns, mtime_ns, ctime_ns, *self[6:]))

    def with_counts(self, mtime_ns: int, ctime_ns: int, links: int, children: int, subdirectories: int) -> "Inode":
        return _new(Inode, (*self[:4], mtime_ns, ctime_ns, self[6], links, children, subdirectories, *self[10:]))

    def with_editors(self, editors: bytes) -> "Inode":
        return _new(Inode, (*self[:13], editors, *self[14:]))

    def rewritten(self, content: Content, marks: int = 0, locked_among: bytes = b"") -> "Inode":
        return _new(Inode, (*self[:11], marks, b"", self[13], locked_among, *self[15:-1], content))

    def with_sizes(self, size_bytes: int, stored_bytes: int) -> "Inode":
        form, _, _, inline, ref = self.content
        return _new(Inode, (*self[:-1], _new(Content, (form, size_bytes, stored_bytes, inline, ref))))

    def to_value(self) -> Value:
        content = self.content
        fields = self[:_FIRST_FIELDS] + content[:-1] + self[_FIRST_FIELDS:-1]
        value = _new(Value, (_pack(without_defaults(fields, _ADDED_DEFAULTS)), content.ref))
        _remember(value, self)
        return value

    @staticmethod
    def from_value(value: Value) -> "Inode":
        if (inode := _decoded.get(value)) is not None:
            return inode
        try:
            fields = msgpack.unpackb(value.data, use_list=False)
            fields += _ADDED_DEFAULTS[len(fields) - _ADDED_AT :]
            if tuple(map(type, fields[: len(_FIELD_TYPES)])) != _FIELD_TYPES:
                raise ValueError("wrong types")
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            raise Malformed("A record is not an inode.") from error
        if len(fields) > len(_FIELD_TYPES) or fields[_FIRST_FIELDS] > _LAST_FORM:
            raise NewerFormat("An inode has fields, or a form of content, that this OceanFS does not know")
        if fields[0] >> 16:  # No kernel gives such a mode, and every test of its kind would raise.
            fields = (fields[0] & 0xFFFF, *fields[1:])
        content = _new(Content, (*fields[_FIRST_FIELDS:_ADDED_AT], value.ref))
        inode = _new(Inode, (*fields[:_FIRST_FIELDS], *fields[_ADDED_AT:], content))
        _remember(value, inode)
        return inode


_ADDED_AT, _LAST_FORM = _FIRST_FIELDS + 4, int(max(ContentForm))
_ADDED_DEFAULTS = tuple(Inode._field_defaults[name] for name in Inode._fields[_FIRST_FIELDS:-1])
_FIELD_TYPES = (*[int] * 12, bytes, int, int, int, bytes, *map(type, _ADDED_DEFAULTS))
_decoded: dict[Value, Inode] = {}


def _remember(value: Value, inode: Inode) -> None:
    if len(_decoded) >= MAX_DECODED:
        _decoded.clear()
    _decoded[value] = inode


class Link(NamedTuple):
    """One name of an inode: a directory, and an entry in it."""

    parent: Ino
    name: bytes


def is_entry_name(name: bytes) -> bool:
    """Whether an entry may have this name. One that may not is never shown, since a writer can put any in a tree."""
    return name not in _NOT_NAMES and len(name) <= MAX_NAME_BYTES and _SLASH not in name and 0 not in name


def own_directory(now_ns: int) -> Inode:
    return Inode(stat.S_IFDIR | 0o755, MOUNTING_USER, MOUNTING_USER, now_ns, now_ns, now_ns)


def clamp_time(time_ns: int) -> int:
    return min(max(time_ns, MIN_TIME_NS), MAX_TIME_NS)


@dataclass(frozen=True, slots=True)
class Owner:
    """The user who runs this device. One person's files are theirs on each of their devices, whatever the ids."""

    uid: int
    gid: int

    def stored_uid(self, uid: int) -> int:
        return MOUNTING_USER if uid == self.uid else uid

    def stored_gid(self, gid: int) -> int:
        return MOUNTING_USER if gid == self.gid else gid

    def shown_uid(self, inode: Inode) -> int:
        return self.uid if inode.uid == MOUNTING_USER else inode.uid

    def shown_gid(self, inode: Inode) -> int:
        return self.gid if inode.gid == MOUNTING_USER else inode.gid


class InodeNumbers:
    """Allocates inode numbers from a new random point at each start, so that no restored copy of a device repeats any.

    With a billion numbers used, a start falls among them less than once in two billion.
    """

    def __init__(self, start: int | None = None) -> None:
        self._first = self.last = spread_number(os.urandom(8)) if start is None else start

    def __contains__(self, ino: Ino) -> bool:
        return self._first < ino & ~LOCAL_BIT <= self.last

    def take(self, *, local: bool = False) -> Ino:
        self.last += 1
        return Ino(self.last | LOCAL_BIT if local else self.last)


def spread_number(entropy: bytes) -> Ino:
    """Returns an inode number anywhere in the shared range, with room to count up from it."""
    margin = 1 << 40
    return Ino(margin + int.from_bytes(entropy[:8]) % (LOCAL_BIT - 2 * margin))
