"""The proof that a run committed: ratifications of it, in one round, by more than half the units."""

from dataclasses import dataclass

from oceanfs.encoding.shapes import Malformed
from oceanfs.history.roster import MAX_MEMBERS
from oceanfs.history.units import Units
from oceanfs.history.version import Tip, Vguid
from oceanfs.keys.signed import Signed
from oceanfs.voting.statement import Act, Statement, counts_after


@dataclass(frozen=True, slots=True)
class Certificate:
    ratifications: tuple[Signed[Statement], ...]

    def __post_init__(self) -> None:
        if not 0 < len(self.ratifications) <= MAX_MEMBERS:
            raise Malformed("A certificate has an impossible number of signatures.")

    @property
    def candidate(self) -> Vguid | None:
        return self.ratifications[0].body.candidate

    def proves(self, candidate: Vguid, tip: Tip) -> bool:
        wanted, units = (Act.RATIFY, self.ratifications[0].body.round, candidate), Units()
        for ratification in self.ratifications:
            said = ratification.body
            if (said.act, said.round, said.candidate) != wanted or not counts_after(ratification, tip):
                return False
            units |= said.units
        return units.is_majority
