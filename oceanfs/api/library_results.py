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
    number: int
    vguid: str
    time_ns: int


@dataclass(frozen=True, slots=True)
class Stat:
    version: Version
    path: str
    kind: Kind
    size_bytes: int
    mode: int
    """The permission bits."""
    mtime_ns: SignedInt
    target: str | None
    """Of a symlink."""
    tag: str | None
    """Changes whenever the content does. None for a directory."""

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


@dataclass(frozen=True, slots=True)
class Listing:
    version: Version
    path: str
    entries: tuple[Stat, ...]
    """In the order of their names' bytes."""
    complete: bool
    """False for a partial answer, which has only the first entries."""


@dataclass(frozen=True, slots=True)
class Reading:
    version: Version
    path: str
    offset: int
    data: bytes
    """Zeros stand in for the gaps."""
    gaps: tuple[range, ...]
    """The offsets in the file that a partial answer lacks."""
    tag: str | None
    """As in `Stat`. None if even the file's record is not here: `data` is then empty, and the whole range is a gap."""

    @property
    def complete(self) -> bool:
        return not self.gaps


@dataclass(frozen=True, slots=True)
class Outcome:
    id: str
    status: TransactionStatus
    version: Version | None = None
    """The one that decided it."""
    alternative: int | None = None
    """The first that held, counting from 0."""
    change: int | None = None
    """If that one could not be made: which of its changes failed, counting from 0."""
    errno: int | None = None
    """And why."""


@dataclass(frozen=True, slots=True)
class Event:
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
