"""Voters with one-letter names at one tip, for writing an election as a short script."""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace

from oceanfs.history.motion import MotionAction
from oceanfs.history.roster import Role
from oceanfs.history.transfer import Promise, Transfer
from oceanfs.history.units import WeightUnits
from oceanfs.history.version import Vguid
from oceanfs.keys.signed import Signed, sign
from oceanfs.voting.base_election import BaseElection, ElectionStep
from oceanfs.voting.byzantine import open_election
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.holdings import Holdings
from oceanfs.voting.statement import Act, Statement
from oceanfs.voting.version_run import check_candidate
from testkit import signing

LOW, MIDDLE, HIGH = (Vguid(bytes([byte]) * 32) for byte in (1, 2, 3))
"""Candidates, in the order of their ids."""


class Group:
    """The first member is the admin. The others are writers, except that `r` is a reader."""

    def __init__(self, *, byzantine: bool = False, **weights: int) -> None:
        roles = {"r": Role.READER, next(iter(weights)): Role.ADMIN}
        shares = zip(weights, signing.holdings(list(weights.values())), strict=True)
        self.tip = signing.first_tip(
            [signing.member(name, units, roles.get(name, Role.WRITER)) for name, units in shares], byzantine=byzantine
        )

    def units(self, names: str) -> WeightUnits:
        return self.tip.roster.units_of(signing.identity(name).id for name in names)

    def says(
        self, name: str, act: Act, candidate: Vguid | None, round: int = 0, ratified_round: int | None = None
    ) -> Signed[Statement]:
        tip, voter = self.tip, signing.identity(name)
        election = (tip.volume, tip.number + 1, tip.version.id)
        return sign(voter, Statement(*election, voter.id, self.units(name), act, round, candidate, ratified_round))

    def certificate(self, names: str, candidate: Vguid) -> Certificate:
        return Certificate(tuple(self.says(name, Act.RATIFY, candidate) for name in names))

    def weights(self) -> dict[str, int]:
        return {voter.name: len(voter.units) for voter in self.tip.roster.voters}

    def gives(
        self, giver: str, receiver: str, units: WeightUnits, *promises: Promise, **changes: object
    ) -> Signed[Transfer]:
        made = self.ballot(giver).transfer(signing.identity(receiver).id, units, is_loan=False).body
        return sign(signing.identity(giver), replace(made, promises=promises, **changes))

    def ballot(
        self,
        name: str,
        holds: Iterable[Vguid] = (),
        heard: Iterable[Signed[Statement]] = (),
        remembered: Iterable[Signed[Statement]] = (),
        holdings: Holdings | None = None,
    ) -> BaseElection:
        made = open_election(signing.identity(name), holdings or Holdings(self.tip), remembered)
        for candidate in holds:
            made.hold(candidate)
        for statement in heard:
            assert made.hear(statement)
        return made

    def after(self, movers: str = "", action: MotionAction | None = None, **grounds: object) -> "Group":
        """The group once a version has changed its roster on these grounds, as a voter would check it."""
        tip, later = self.tip, copy(self)
        motions = tuple(signing.motion(signing.identity(name), tip, action) for name in movers)
        change = signing.roster_change(tip, motions=motions, **grounds)
        run = signing.extended(None, signing.identity(tip.roster.members[0].name), tip, change)
        check_candidate(run, tip, lambda _: False)
        later.tip = tip.after(run.versions[0])
        return later


def acts(step: ElectionStep) -> list[tuple[Act, int, Vguid | None]]:
    return [(said.body.act, said.body.round, said.body.candidate) for said in step.statements]
