"""The keys of the volume's tree: inode number, kind, then a suffix. All about one inode is adjacent."""

import enum
import struct

from oceanfs.volume.inode import Ino, Link

VOLUME = Ino(0)
"""Under this number are the records of the volume as a whole."""

PREFIX_BYTES = 9

_PREFIX = struct.Struct(">QB")


class Kind(enum.IntEnum):
    INODE = 0
    LINK = 1
    """Suffix: parent and name. The way back from an inode to its entries."""
    XATTR = 2
    CONFLICT = 3
    BASE = 4
    """Beside a conflict: the inode that both sides began from."""
    ALIAS = 5
    """Under an inode that a merge folded into another."""
    ENTRY = 6
    COPY = 7
    """Under VOLUME. Suffix: original and copy. Indexes the conflict records."""
    SNAPSHOT = 8
    """Under VOLUME."""
    HEIR = 9
    """Under the first inode of a file that editors have saved over since: the one that stands for it now."""
    LEASE = 10
    """Under VOLUME. Suffix: a lock's name."""
    SETTING = 11
    """Under VOLUME. One entry of a setting that holds for every device."""
    UNFINISHED = 12
    """Under VOLUME. Suffix: a device's name, a NUL and an inode. Refers to what it has written of that file so far."""
    MERGE = 13
    """Under VOLUME. The summary, or one side, of a recent text merge."""


prefix_for = _PREFIX.pack
"""`key_for` with no suffix, for the paths that every request takes."""


def key_for(ino: int, kind: int, suffix: bytes = b"") -> bytes:
    return _PREFIX.pack(ino, kind) + suffix


def split_key(key: bytes) -> tuple[Ino, int, bytes]:
    ino, kind = _PREFIX.unpack_from(key)
    return ino, kind, key[PREFIX_BYTES:]


def ino_in(data: bytes) -> Ino:
    return Ino(int.from_bytes(data[:8]))


def link_in(suffix: bytes) -> Link:
    return Link(ino_in(suffix), suffix[8:])
