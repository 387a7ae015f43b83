"""What a parent and a child say to each other. `number` names one lease."""

from dataclasses import dataclass

from oceanfs.dissemination.chooser import MAX_DEPTH
from oceanfs.dissemination.lease import LeaseTerms
from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.identity import DeviceId


@dataclass(frozen=True, slots=True)
class Attach:
    """Asks for a lease, or renews one."""

    number: int
    terms: LeaseTerms
    deepest: int


@dataclass(frozen=True, slots=True)
class Placed:
    """Grants that, and comes again whenever the parent's own place changes."""

    number: int
    path: tuple[DeviceId, ...]
    """From a voter to the sender."""
    is_rooted: bool
    serial: int

    def __post_init__(self) -> None:
        if not 0 < len(self.path) <= MAX_DEPTH:
            raise Malformed("A place in the tree has an impossible depth.")


@dataclass(frozen=True, slots=True)
class Refused:
    """Also ends a lease."""

    number: int


@dataclass(frozen=True, slots=True)
class Detach:
    number: int


@dataclass(frozen=True, slots=True)
class Frozen:
    serial: int


TreeMessage = Attach | Placed | Refused | Detach | Frozen
