"""Names the side branch on which a ref's second tip is kept: `main.conflict-DEVICE-ID`."""

import re
from typing import NamedTuple

from oceanfs.merge.origin import Origin
from oceanfs.merge.units.git.layout import BRANCHES

DETACHED = BRANCHES + b"detached"
"""Commits that were made on no branch are kept as if on this one."""
FETCHED = (b"refs/remotes/", b"refs/prefetch/")
"""These refs only repeat what another repository has, so they need no second tip."""

_NAME = re.compile(rb"(.+)\.conflict-([^/]+)-[0-9a-f]{8}(?:-\d+)?(\.[^/]*)?", re.DOTALL)


class SideBranch(NamedTuple):
    """What a side branch's name says: which ref it split from, and whose tip it holds."""

    original: bytes
    device: str


def side_of(ref: bytes) -> SideBranch | None:
    if ref.startswith(FETCHED) or (found := _NAME.fullmatch(ref)) is None:
        return None
    return SideBranch(found[1] + (found[3] or b""), found[2].decode(errors="replace"))


def side_name(ref: bytes, origin: Origin, taken: set[bytes]) -> bytes:
    directory, _, name = ref.rpartition(b"/")
    return next(each for copy in origin.copy_names(name) if (each := directory + b"/" + copy) not in taken)
