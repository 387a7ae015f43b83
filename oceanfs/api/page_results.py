"""What the daemon tells the local page, beyond what it tells commands."""

from dataclasses import dataclass

from oceanfs.api.results import Status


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
class Sight:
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
