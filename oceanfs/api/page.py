"""What the daemon tells the local page, beyond what it tells commands."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request, StreamingRequest
from oceanfs.api.status import Status


@dataclass(frozen=True, slots=True)
class ArchiveHealth:
    """As the archiver last found it. No target is asked."""

    need: int
    targets: int
    reachable: int
    version: int | None
    """The newest that has been archived."""
    recoverable: bool
    can_lose: int
    bytes: int
    lacking_blocks: int
    is_failing: bool


@dataclass(frozen=True, slots=True)
class Overview:
    status: Status
    may_write: bool
    has_recovery_key: bool
    """One has been exported."""
    oldest: int
    """Of the versions that are kept."""
    archive: ArchiveHealth | None


@dataclass(frozen=True, slots=True)
class PageEntry:
    path: str
    kind: str
    """file, directory, symlink or other."""
    size_bytes: int
    children: int
    mode: int
    mtime: str
    """Nanoseconds, which may be negative, and have more digits than JavaScript's numbers."""
    target: str | None
    tag: str | None
    """Equal tags mean equal content. None for a directory."""


@dataclass(frozen=True, slots=True)
class PathView:
    """A path in one state."""

    version: int | None
    """None for a state that has not committed."""
    time_ns: int
    earlier: int | None
    later: int | None
    """With `earlier`: the nearest versions that are kept."""
    entry: PageEntry | None
    """None if nothing had that path."""
    children: tuple[PageEntry, ...]
    has_more: bool


class GetOverview(Request[Overview]):
    """Reports all that the page's first screen shows."""


class Browse(Request[PathView]):
    """Describes a path at a WHEN. Given `after`, it also lists a page of the later names that start with `prefix`."""

    path: str
    when: str | None
    prefix: str = ""
    after: str | None = None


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
