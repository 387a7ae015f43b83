"""The keys of the volume's tree: an inode number, a kind, then a suffix. So an inode's records are adjacent."""

import enum
import struct

from oceanfs.volume.inode import Ino, Link

VOLUME = Ino(0)
"""The records of the volume as a whole are under this number."""

PREFIX_BYTES = 9

_PREFIX = struct.Struct(">QB")


class KeyKind(enum.IntEnum):
    """The kinds of record in the tree. COPY, SNAPSHOT, and those from LEASE on are under `VOLUME`."""

    INODE = 0
    LINK = 1
    """Leads back from an inode to one of its entries. The suffix is the parent and the name."""
    XATTR = 2
    CONFLICT = 3
    BASE = 4
    """Holds the inode that both sides of a conflict began from."""
    ALIAS = 5
    """Leads from an inode that a merge folded into another to that other."""
    ENTRY = 6
    COPY = 7
    """Indexes the conflict records. The suffix is the original and the copy."""
    SNAPSHOT = 8
    HEIR = 9
    """Leads from the first inode of a file that editors have saved over to the inode of the latest save."""
    LEASE = 10
    """Holds a lock's lease. The suffix is the lock's name."""
    SETTING = 11
    """Holds one entry of a setting that applies to every device."""
    UNFINISHED = 12
    """Refers to what a device has written of a file so far. The suffix is the device's name, a NUL and the inode."""
    MERGE = 13
    """Holds the summary, or one side, of a recent text merge."""
    ACTION = 14
    """Records a recent restore, resolution or undo. The suffix is its id."""
    PURGE = 15
    """Marks an entry that a purge removed from the past."""
    NESTING = 16
    """Says how far a shared directory's content has moved to or from a volume of its own."""


prefix_for = _PREFIX.pack
"""This is a faster `key_for` with no suffix, for the paths that every request takes."""


def key_for(ino: int, kind: int, suffix: bytes = b"") -> bytes:
    return _PREFIX.pack(ino, kind) + suffix


def split_key(key: bytes) -> tuple[Ino, int, bytes]:
    ino, kind = _PREFIX.unpack_from(key)
    return ino, kind, key[PREFIX_BYTES:]


def ino_in(data: bytes) -> Ino:
    return Ino(int.from_bytes(data[:8]))


def link_in(suffix: bytes) -> Link:
    return Link(ino_in(suffix), suffix[8:])
