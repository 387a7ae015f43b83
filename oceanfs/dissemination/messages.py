"""What a parent and a child say to each other. `number` names one lease."""

from dataclasses import dataclass

from oceanfs.dissemination.chooser import MAX_DEPTH
from oceanfs.dissemination.lease import LeaseTerms
from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.identity import DeviceId


@dataclass(frozen=True, slots=True)
class Attach:
    """A child asks for a lease, or renews one. `deepest` is the greatest depth that it can take."""

    number: int
    terms: LeaseTerms
    deepest: int


@dataclass(frozen=True, slots=True)
class Placed:
    """The parent grants a lease, and says so again whenever its own place changes."""

    number: int
    path: tuple[DeviceId, ...]
    """The path leads from a voter down to the sender."""
    is_rooted: bool
    serial: int

    def __post_init__(self) -> None:
        if not 0 < len(self.path) <= MAX_DEPTH:
            raise Malformed("A place in the tree has an impossible depth.")


@dataclass(frozen=True, slots=True)
class Refused:
    """The parent refuses a lease, or ends one."""

    number: int


@dataclass(frozen=True, slots=True)
class Detach:
    """The child ends its lease."""

    number: int


@dataclass(frozen=True, slots=True)
class Frozen:
    """The child confirms that none of its subtree takes itself to be rooted, in answer to a `Placed`."""

    serial: int


TreeMessage = Attach | Placed | Refused | Detach | Frozen
