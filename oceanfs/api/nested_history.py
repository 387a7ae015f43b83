"""The requests by which history is read across the moment at which a directory was shared."""

from dataclasses import dataclass

from oceanfs.api.history import Change
from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class PastPlace:
    """The folder that had a path at some time, with that path and that time as this folder names them."""

    state: str
    path: str
    when: str | None


class LocatePast(Request[PastPlace]):
    """Finds the folder that had a path at a WHEN, or has it now: this one, one nested in it, or one that it is in."""

    path: str
    when: str | None


class LocateShare(Request[PastPlace | None]):
    """Finds a path of a nested folder in its parent's last version before the share, whose number is the `when`."""

    path: str


class DiffAcross(Request[tuple[Change, ...]]):
    """Compares two states of a path that different folders had. The changes' paths are from that path."""

    path: str
    old: str
    new: str | None


class GetVguid(Request[str]):
    """Returns the name of a version that, unlike its number, means the same in this folder's parent."""

    version: int
