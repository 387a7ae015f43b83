"""Heartbeats. A quorum of them proves that a version is the newest, whoever relayed them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, ClassVar, NewType

from oceanfs.history.roster import Aguid
from oceanfs.history.units import WeightUnits, union
from oceanfs.keys.identity import DeviceId
from oceanfs.voting.holdings import Holdings

Nonce = NewType("Nonce", Annotated[bytes, 16])
NO_NONCE = Nonce(bytes(16))


@dataclass(frozen=True, slots=True)
class Heartbeat:
    """A voter's signed statement of how far the history has got."""

    DOMAIN: ClassVar[bytes] = b"heartbeat"

    volume: Aguid
    generation: int
    voter: DeviceId
    nonce: Nonce
    """The nonce of the request that this answers, or NO_NONCE."""
    newest: int
    """The voter's tip, or one more if its units have ratified something since."""
    units: WeightUnits
    time_ns: int = 0

    @property
    def signer(self) -> DeviceId:
        return self.voter


def up_to_date_units(heartbeats: Iterable[Heartbeat], holdings: Holdings) -> WeightUnits:
    """Returns the units that had ratified nothing beyond the tip when their heartbeats were signed.

    A quorum of them includes a ratifier of any later version, so none had committed. A liar can only withhold its own.
    """
    tip = holdings.tip
    current = (each for each in heartbeats if each.newest <= tip.number and each.generation == tip.generation)
    # A voter that is behind may name units from before they were lent, and ratified something, and came back.
    made_now = (transfer.body for transfer in holdings.transfers if transfer.body.base == tip.version.id)
    ratifying = union(promise.units for made in made_now for promise in made.promises if promise.ratified is not None)
    return union(each.units & holdings.roster.units_of([each.voter]) for each in current) - ratifying
