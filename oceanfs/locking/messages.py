"""The messages about locks."""

import enum
from dataclasses import dataclass, field
from typing import ClassVar

from oceanfs.encoding.shapes import Malformed
from oceanfs.history.vector import Vector
from oceanfs.keys.identity import DeviceId
from oceanfs.locking.ranges import Region

MAX_FILE_KEYS, MAX_KEY_BYTES = 2, 32
MAX_WRITTEN_FILES = 1024


class Intent(enum.IntEnum):
    """What a request does about a lock that is in its way."""

    WAIT = 0
    TRY = 1
    """It gives up."""
    READ = 2
    """It goes ahead, since it takes no lock and only wants to see what the holders have written."""


@dataclass(frozen=True, slots=True)
class Lock:
    """A lock that a program holds, and the device that it runs on."""

    holder: DeviceId
    region: Region


@dataclass(frozen=True, slots=True)
class Ask:
    """Asks for a promise. It is repeated until it is answered for good."""

    TAG: ClassVar[int] = 1

    stamp: int
    """The sender's logical clock when the request was made. It names the request, and an earlier one goes first."""
    number: int
    """Names this ask, so that a late answer to an earlier one of the same request is not mistaken for its answer."""
    region: Region
    intent: Intent

    def __post_init__(self) -> None:
        if not 0 < len(self.region.keys) <= MAX_FILE_KEYS or any(len(key) > MAX_KEY_BYTES for key in self.region.keys):
            raise Malformed("An ask does not name its file properly.")


@dataclass(frozen=True, slots=True)
class Answer:
    """Answers an `Ask`. With neither a promise nor a conflict, it says that a final answer will follow."""

    TAG: ClassVar[int] = 2

    stamp: int
    number: int
    is_promised: bool = False
    conflict: Lock | None = None
    writes: Vector = field(default_factory=Vector)
    """The state that includes all that the sender's programs wrote under locks on the file."""
    written_files: tuple[int, ...] = ()
    """The inodes that were last written under those locks, on any device."""

    def __post_init__(self) -> None:
        if len(self.written_files) > MAX_FILE_KEYS * MAX_WRITTEN_FILES:
            raise Malformed("An answer names too many files.")


@dataclass(frozen=True, slots=True)
class Void:
    """The sender has granted locks without the receiver, so its promises no longer hold."""

    TAG: ClassVar[int] = 3

    number: int


@dataclass(frozen=True, slots=True)
class Voided:
    """Acknowledges the `Void` with this number."""

    TAG: ClassVar[int] = 4

    number: int


@dataclass(frozen=True, slots=True)
class LockMessage:
    """Any of those messages, with its sender's logical clock."""

    clock: int
    body: Ask | Answer | Void | Voided
