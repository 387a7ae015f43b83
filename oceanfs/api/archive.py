"""The requests that set up, run and inspect the archive, and their results."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

from oceanfs.api.protocol import Request
from oceanfs.api.status import Status
from oceanfs.archive.s3.access import BucketAccess


@dataclass(frozen=True, slots=True)
class ArchiveTarget:
    """The state of one directory, bucket or member that holds fragments."""

    name: str
    reachable: bool
    complete: bool
    """Whether the target has its share of all of the archived version."""
    leaving: bool
    bytes: int
    problem: str | None
    silent_s: float | None = None
    """How long ago it last answered, or None if it has not since the daemon started."""
    path: str | None = None
    """Where a directory is, on the archiver's machine."""
    host: str | None = None
    """The name or address of a bucket's server."""
    device: str | None = None
    """A member's id."""


@dataclass(frozen=True, slots=True)
class OtherArchive:
    """Another device's archive, as that device last described it. Its targets have not been asked."""

    device: str
    need: int
    version: int | None
    targets: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class SharedArchive:
    """What the archive holds of one shared directory, which has versions of its own."""

    name: str
    """The directory's path, or on a storage device the start of its volume's id."""
    version: int | None
    newest: int | None
    """This is None if the directory's folder does not run on this device."""
    recoverable: bool
    can_lose: int


@dataclass(frozen=True, slots=True)
class ArchiveStatus:
    """What this device's archive holds, and how many targets it can lose. All but the versions cover `shared` too."""

    need: int | None
    """How many targets it takes to recover, or None if this device has no archive."""
    version: int | None
    """The newest version that has been archived."""
    newest: int
    recoverable: bool
    """Whether the targets that answer now are enough."""
    can_lose: int
    """Any this many of the targets that answer may be lost."""
    targets: tuple[ArchiveTarget, ...]
    packs: int
    bytes: int
    """The size of the packs before erasure coding."""
    lacking_blocks: int
    has_offloaded: bool
    warnings: tuple[str, ...]
    others: tuple[OtherArchive, ...] = ()
    shared: tuple[SharedArchive, ...] = ()


@dataclass(frozen=True, slots=True)
class Offloaded:
    """How many blocks an offload dropped, and about how much space that freed."""

    blocks: int
    freed_bytes: int


class SetArchive(Request[None]):
    """Sets the archive's targets, of which any `need` are enough. With no `access`, buckets keep what they had."""

    need: int
    targets: tuple[str, ...]
    access: BucketAccess | None

    @classmethod
    def of(cls, need: int, targets: Iterable[str | os.PathLike[str]], environment: Mapping[str, str]) -> Self:
        """A target is s3://bucket/prefix, a directory if it has a `/`, and otherwise a member's name."""
        texts = [os.fspath(each) for each in targets]
        texts = [os.path.realpath(each) if "/" in each and "://" not in each else each for each in texts]
        has_bucket = any(each.startswith("s3://") for each in texts)
        return cls(need, tuple(texts), BucketAccess.given_in(environment) if has_bucket else None)


class ArchiveNow(Request[ArchiveStatus]):
    """Waits until the newest version is archived, and lost fragments are rebuilt."""

    verify: bool = False
    timeout_s: float | None = None


class GetArchiveStatus(Request[ArchiveStatus]):
    """Asks the targets what they hold, and the other members about their archives."""


class GetCheckedStatus(Request[Status]):
    """Reports the device's state as `GetStatus` does, having first asked the archive's targets what they hold."""


class Offload(Request[Offloaded]):
    """Drops this device's copy of file content that the archive holds."""

    older_than_s: float = 0
