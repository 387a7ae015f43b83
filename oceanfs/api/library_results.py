"""What a `Volume` returns. Paths are from the volume's root, as `os.fsdecode` gives them."""

from dataclasses import dataclass
from typing import Literal

from oceanfs.api.history import Change
from oceanfs.encoding.shapes import SignedInt
from oceanfs.errors import OceanError, TimedOut

Kind = Literal["file", "directory", "symlink", "other"]
TransactionStatus = Literal["tentative", "committed", "aborted"]


@dataclass(frozen=True, slots=True)
class Version:
    """A committed version of the volume."""

    number: int
    vguid: str
    time_ns: int


@dataclass(frozen=True, slots=True)
class Stat:
    """What was at a path in one version."""

    version: Version
    path: str
    kind: Kind
    size_bytes: int
    mode: int
    """Only the permission bits."""
    mtime_ns: SignedInt
    target: str | None
    """Where a symlink points."""
    tag: str | None
    """A value that changes whenever the content does. A directory has none."""

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


@dataclass(frozen=True, slots=True)
class Listing:
    """A directory's entries in one version, in the order of their names' bytes."""

    version: Version
    path: str
    entries: tuple[Stat, ...]
    complete: bool
    """This is False for a partial answer, which has only the first entries."""


@dataclass(frozen=True, slots=True)
class Reading:
    """Bytes of a file in one version."""

    version: Version
    path: str
    offset: int
    data: bytes
    """Zeros stand in for the gaps."""
    gaps: tuple[range, ...]
    """The offsets in the file that a partial answer lacks."""
    tag: str | None
    """The same as `Stat.tag`. If even the file's record is not here it is None, `data` is empty, and all is a gap."""

    @property
    def complete(self) -> bool:
        return not self.gaps


@dataclass(frozen=True, slots=True)
class Outcome:
    """What has become of a transaction."""

    id: str
    status: TransactionStatus
    version: Version | None = None
    """The version that decided the transaction."""
    alternative: int | None = None
    """The first alternative that held, counting from 0."""
    change: int | None = None
    """If that alternative could not be carried out, which of its changes failed, counting from 0."""
    errno: int | None = None
    """Why that change failed."""


@dataclass(frozen=True, slots=True)
class Event:
    """A new version, with the device that wrote it and what it changed."""

    version: Version
    device: str
    changes: tuple[Change, ...]


class Aborted(OceanError):
    """A transaction changed nothing."""

    def __init__(self, message: str, outcome: Outcome) -> None:
        super().__init__(message, outcome)
        self.outcome = outcome

    def __str__(self) -> str:
        return str(self.args[0])


class Undecided(TimedOut):
    """A transaction is still tentative, and may yet commit."""

    def __init__(self, id: str) -> None:
        super().__init__(id)
        self.id = id

    def __str__(self) -> str:
        return f"Transaction {self.id} is not decided yet, and may still commit; wait for it again by its id."
