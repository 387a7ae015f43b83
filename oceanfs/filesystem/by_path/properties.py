"""Keeps the properties that WebDAV clients give a file, as one JSON object in an extended attribute."""

import errno
import json
from collections.abc import Mapping
from contextlib import suppress

from oceanfs.api.by_path import MAX_PROPERTIES_BYTES
from oceanfs.volume.inode import FsError

PROPERTIES = b"user.webdav.properties"


def with_changes(stored: bytes | None, changes: Mapping[str, str | None]) -> bytes | None:
    """Any program can set the attribute, so one that is not such an object counts as empty."""
    found: object = None
    with suppress(ValueError, RecursionError):
        found = json.loads(stored or b"{}")
    merged = {**(found if isinstance(found, dict) else {}), **changes}
    kept = {name: value for name, value in merged.items() if isinstance(value, str)}
    if len(data := json.dumps(kept, sort_keys=True).encode()) > MAX_PROPERTIES_BYTES:
        raise FsError(errno.E2BIG)
    return data if kept else None
