"""The values that git's files are made of."""

import hashlib
import re
from typing import NamedTuple

Oid = bytes
"""An object's id, in hex."""

FILE, EXECUTABLE, SYMLINK, SUBMODULE, TREE = 0o100644, 0o100755, 0o120000, 0o160000, 0o040000

_OID = re.compile(rb"[0-9a-f]{40}(?:[0-9a-f]{24})?")


class UnreadableRepository(Exception):
    """Something that the merge needs is damaged, too large, kept elsewhere, or in a form that it does not know."""


class Entry(NamedTuple):
    """What a commit or the index says that a path holds."""

    mode: int
    oid: Oid


def is_oid(value: bytes | None) -> bool:
    return value is not None and _OID.fullmatch(value) is not None


def new_hash(oid_bytes: int) -> "hashlib._Hash":
    """Returns the hash for ids of this size. A repository uses SHA-1 or SHA-256 throughout."""
    return hashlib.sha1(usedforsecurity=False) if oid_bytes == 20 else hashlib.sha256()


def is_safe_path(path: bytes) -> bool:
    """Whether a path from one of git's files, which a writer may fill with anything, can name a file in the volume."""
    return all(0 < len(name) < 256 and name not in (b".", b"..") and b"\0" not in name for name in path.split(b"/"))
