"""Checks the paths in git's index. Git checks those that it adds, but checks out whatever it finds there."""

import re
import struct

from oceanfs.merge.units.git.index import varint
from oceanfs.screening.git_config import config_entries

_HEADER = struct.Struct(">4sII")
_STATUS_BYTES, _HAS_MORE_FLAGS, _NAME_LENGTH = 40, 0x4000, 0x0FFF
_LEADS_OUT = re.compile(rb"\0/|/\0|[\0/](?:\.\.|\.git)[\0/]", re.IGNORECASE)
"""Searches paths that are set between NULs. One that ends in a slash stands for a tree, whose paths may be any."""
_MAX_GROWTH = 8
_OFFSETS, _OFFSETS_WITHIN_BYTES = b"EOIE", 76
"""This last extension lets git read entries from offsets of the writer's choice."""


def oid_bytes_for(config: bytes) -> int | None:
    """Returns the length of the object ids in a repository with this configuration, or None if that is in doubt."""
    entries = list(config_entries(config))
    formats, versions = (
        [each.value for each in entries if each.key == key]
        for key in ("extensions.objectformat", "core.repositoryformatversion")
    )
    return 20 if formats in ([], [b"sha1"]) else 32 if (formats, versions) == ([b"sha256"], [b"1"]) else None


def stays_in_work_tree(index: bytes, oid_bytes: int) -> bool:
    try:
        paths = _paths(index, oid_bytes)
    except (struct.error, ValueError, IndexError):
        return False
    return _OFFSETS not in index[-_OFFSETS_WITHIN_BYTES:] and not _LEADS_OUT.search(b"\0".join([b"", *paths, b""]))


def _paths(index: bytes, oid_bytes: int) -> list[bytes]:
    """Unlike the merge's parser, this insists that each path has its stated length, by which git finds the next."""
    _, version, count = _HEADER.unpack_from(index)
    paths, path, at, left_bytes = [], b"", _HEADER.size, _MAX_GROWTH * len(index)
    for _ in range(count):
        start, at = at, at + _STATUS_BYTES + oid_bytes + 2
        flags = int.from_bytes(index[at - 2 : at])
        at += 2 if flags & _HAS_MORE_FLAGS else 0
        dropped, at = varint(index, at) if version == 4 else (len(path), at)
        kept, end = len(path) - dropped, index.index(0, at)
        path = path[:kept] + index[at:end]
        if kept < 0 or len(path) >= _NAME_LENGTH or len(path) != flags & _NAME_LENGTH:
            raise ValueError("A path has another length than its entry says.")
        if (left_bytes := left_bytes - len(path)) < 0:
            raise ValueError("The paths would take far more memory than the index does.")
        paths.append(path)
        at = end + 1 if version == 4 else start + (end - start + 8 & ~7)
    return paths
