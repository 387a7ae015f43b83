"""The proof that a run committed: ratifications of it, in one round, by a quorum of the units."""

from dataclasses import dataclass
from typing import ClassVar

from oceanfs.encoding.shapes import Malformed
from oceanfs.history.units import TOTAL_UNITS, WeightUnits
from oceanfs.history.version import Tip, Vguid
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.voting.statement import Act, Statement, counts_after


@dataclass(frozen=True, slots=True)
class Takeover:
    """A signature by a recovery key or an admin. It takes the place of a quorum, once, to begin a new generation."""

    DOMAIN: ClassVar[bytes] = b"takeover"

    key: DeviceId
    version: Vguid

    @property
    def signer(self) -> DeviceId:
        return self.key


@dataclass(frozen=True, slots=True)
class Certificate:
    """The ratifications that commit a run of versions, or else a takeover."""

    ratifications: tuple[Signed[Statement], ...]
    takeover: Signed[Takeover] | None = None

    def __post_init__(self) -> None:
        if bool(self.ratifications) == bool(self.takeover) or len(self.ratifications) > TOTAL_UNITS:
            raise Malformed("A certificate has an impossible number of signatures.")

    @property
    def candidate(self) -> Vguid | None:
        return self.takeover.body.version if self.takeover else self.ratifications[0].body.candidate

    @property
    def signers(self) -> set[DeviceId]:
        return {ratification.body.voter for ratification in self.ratifications}

    def proves(self, candidate: Vguid, tip: Tip) -> bool:
        if self.takeover is not None:
            is_ours = tip.roster.can_begin_generation(self.takeover.body.key)
            return is_ours and self.candidate == candidate and self.takeover.is_authentic()
        wanted, units = (Act.RATIFY, self.ratifications[0].body.round, candidate), WeightUnits()
        for ratification in self.ratifications:
            said = ratification.body
            if (said.act, said.round, said.candidate) != wanted or not counts_after(ratification, tip):
                return False
            units |= said.units
        return tip.roster.is_quorum(units)
