"""Voters with one-letter names at one tip, for writing an election as a short script."""

from oceanfs.history.roster import Role
from oceanfs.history.units import Units
from oceanfs.history.version import Vguid
from oceanfs.keys.signed import Signed, sign
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.statement import Act, Statement
from tests.voting import signing

LOW, MIDDLE, HIGH = (Vguid(bytes([byte]) * 32) for byte in (1, 2, 3))
"""Candidates, in the order of their ids."""


class Group:
    """The first member is the admin. The others are writers, except that `r` is a reader."""

    def __init__(self, **weights: int) -> None:
        roles = {"r": Role.READER, next(iter(weights)): Role.ADMIN}
        shares = zip(weights, signing.holdings(list(weights.values())), strict=True)
        self.tip = signing.first_tip(
            [signing.member(name, units, roles.get(name, Role.WRITER)) for name, units in shares]
        )

    def units(self, names: str) -> Units:
        return self.tip.roster.units_of(signing.identity(name).id for name in names)

    def says(
        self, name: str, act: Act, candidate: Vguid | None, round: int = 0, ratified_round: int | None = None
    ) -> Signed[Statement]:
        tip, voter = self.tip, signing.identity(name)
        election = (tip.volume, tip.number + 1, tip.version.id)
        return sign(voter, Statement(*election, voter.id, self.units(name), act, round, candidate, ratified_round))

    def certificate(self, names: str, candidate: Vguid) -> Certificate:
        return Certificate(tuple(self.says(name, Act.RATIFY, candidate) for name in names))
