"""The requests that only the local page makes, and their results."""

from dataclasses import dataclass

from oceanfs.api.archive import ArchiveTarget
from oceanfs.api.protocol import Request, StreamingRequest
from oceanfs.api.retention import GuardedPast
from oceanfs.api.status import Status


@dataclass(frozen=True, slots=True)
class ArchiveHealth:
    """The archive's state as the archiver last found it. No target is asked."""

    need: int
    targets: int
    reachable: int
    version: int | None
    """The newest version that has been archived."""
    recoverable: bool
    can_lose: int
    bytes: int
    lacking_blocks: int
    is_failing: bool
    each_target: tuple[ArchiveTarget, ...] = ()


@dataclass(frozen=True, slots=True)
class LastHeard:
    """When another member was last heard from, by this device's clock."""

    name: str
    time: str


@dataclass(frozen=True, slots=True)
class Overview:
    """The device's status, with what else the page shows beside it."""

    status: Status
    may_write: bool
    has_archive_apart: bool
    """Whether no one disk would take both this device's copy and its archive."""
    oldest: int
    """The oldest version that is kept."""
    archive: ArchiveHealth | None
    is_on_two_disks: bool = False
    """Whether the newest version is, whatever else the verdict finds."""
    heard: tuple[LastHeard, ...] = ()
    guarded: tuple[GuardedPast, ...] = ()


@dataclass(frozen=True, slots=True)
class PageEntry:
    """A file or directory as the page shows it."""

    path: str
    kind: str
    """One of file, directory, symlink and other."""
    size_bytes: int
    children: int
    mode: int
    mtime: str
    """Nanoseconds as text, since they may be negative and have more digits than JavaScript's numbers hold."""
    target: str | None
    tag: str | None
    """Equal tags mean equal content. A directory has none."""


@dataclass(frozen=True, slots=True)
class PathView:
    """What was at a path in one state."""

    version: int | None
    """This is None for a state that has not committed."""
    time_ns: int
    earlier: int | None
    later: int | None
    """This and `earlier` are the nearest kept versions."""
    entry: PageEntry | None
    """This is None if nothing had that path."""


class GetOverview(Request[Overview]):
    """Reports all that the page's first screen shows."""


class Browse(Request[PathView]):
    """Describes a path at a WHEN."""

    path: str
    when: str | None


class FindKeptVersion(Request[int]):
    """Finds the nearest kept version, on the side that is asked for if any is kept there."""

    version: int
    later: bool


class Download(StreamingRequest[None, PageEntry | None]):
    """Sends a path's entry, and with no limit all the entries below it.

    A file's bytes follow its entry, with items that are None. The daemon reads no further ahead than the socket holds.
    """

    path: str
    when: str | None
    limit_bytes: int | None = None
