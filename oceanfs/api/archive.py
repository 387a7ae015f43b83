"""What the archive's calls return. The field names are the keys of `--json`."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

from oceanfs.api.protocol import Request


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


class SetArchive(Request[None]):
    """Sets the archive's targets, of which any `need` are enough. `environment` has the caller's AWS_ variables."""

    need: int
    targets: tuple[str, ...]
    environment: dict[str, str]

    @classmethod
    def of(cls, need: int, targets: Iterable[str | os.PathLike[str]], environment: Mapping[str, str]) -> Self:
        """A target is s3://bucket/prefix, a directory if it has a `/`, and otherwise a member's name."""
        texts = [os.fspath(each) for each in targets]
        texts = [os.path.realpath(each) if "/" in each and "://" not in each else each for each in texts]
        return cls(need, tuple(texts), {name: value for name, value in environment.items() if name.startswith("AWS_")})


class ArchiveNow(Request[ArchiveStatus]):
    """Waits until the newest version is archived, and lost fragments are rebuilt."""

    verify: bool = False
    timeout_s: float | None = None


class GetArchiveStatus(Request[ArchiveStatus]):
    """Asks the targets what they hold, and the other members about their archives."""


class Offload(Request[Offloaded]):
    """Drops this device's copy of file content that the archive holds."""

    older_than_s: float = 0
