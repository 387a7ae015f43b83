"""Currency changing hands between two members, with nobody else present."""

from dataclasses import dataclass
from typing import ClassVar

from oceanfs.encoding.shapes import Malformed
from oceanfs.history.roster import Aguid
from oceanfs.history.units import WeightUnits
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest


@dataclass(frozen=True, slots=True)
class Promise:
    """The votes already cast with some weight in one election. Whoever receives that weight is bound by them."""

    units: WeightUnits
    round: int = 0
    has_voted: bool = False
    """Whether the units have voted in `round`."""
    ratified_round: int | None = None
    ratified: Digest | None = None

    def __post_init__(self) -> None:
        if (self.ratified is None) != (self.ratified_round is None) or (self.ratified_round or 0) > self.round:
            raise Malformed("A promise has a ratification that cannot be.")


@dataclass(frozen=True, slots=True)
class Transfer:
    """A grant of units, valid from its election until a version records it or begins a new currency epoch."""

    DOMAIN: ClassVar[bytes] = b"transfer"

    volume: Aguid
    generation: int
    epoch: int
    election: int
    base: Digest
    giver: DeviceId
    serial: int
    """This is one more than the serial of the giver's last transfer."""
    receiver: DeviceId
    units: WeightUnits
    is_loan: bool
    promises: tuple[Promise, ...]

    @property
    def signer(self) -> DeviceId:
        return self.giver
