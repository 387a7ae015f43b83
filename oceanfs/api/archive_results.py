"""What the archive's calls return. The field names are the keys of `--json`."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class ArchiveTarget:
    name: str
    reachable: bool
    complete: bool
    """It has its share of all of the archived version."""
    leaving: bool
    bytes: int
    problem: str | None


@dataclass(frozen=True, slots=True)
class OtherArchive:
    """As its archiver last said. Its targets have not been asked."""

    device: str
    need: int
    version: int | None
    targets: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class ArchiveStatus:
    need: int | None
    """None if this device has no archive."""
    version: int | None
    """The newest that has been archived."""
    newest: int
    recoverable: bool
    """From the targets that answer now."""
    can_lose: int
    """Any this many more of those."""
    targets: tuple[ArchiveTarget, ...]
    packs: int
    bytes: int
    """Before coding."""
    lacking_blocks: int
    has_offloaded: bool
    warnings: tuple[str, ...]
    others: tuple[OtherArchive, ...] = ()


@dataclass(frozen=True, slots=True)
class Offloaded:
    blocks: int
    freed_bytes: int
