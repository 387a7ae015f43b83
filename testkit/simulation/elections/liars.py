"""Voters that lie. Each follows the history like any device, and draws its own mix of ways to mislead the others."""

import enum
from collections.abc import Collection, Sequence

from oceanfs.history.units import ALL_UNITS, WeightUnits
from oceanfs.history.version import Vguid
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed, sign
from oceanfs.net.messages import Message, NewStatement
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.statement import Act, Statement
from oceanfs.voting.version_run import Candidate, Commit
from testkit.simulation.elections.device import Device, Surroundings
from testkit.simulation.elections.disk import Disk
from testkit.simulation.world import Host

NO_SUCH_CANDIDATE = Vguid(bytes(32))


class Lie(enum.StrEnum):
    """A way to mislead. Its value is the line that the trace shows."""

    TWO_VOTES = "tells each voter that it votes alike"
    TWO_RATIFICATIONS = "ratifies whatever each voter backs"
    FALSE_WEIGHT = "claims false weight"
    INVENTED_ROUNDS = "invents a round"
    SELECTIVE_SENDING = "withholds a message"
    SILENCE = "stays silent"


class Liar(Device):
    """Runs the production code, but filters what that code hears and sends, and adds statements of its own."""

    def __init__(self, host: Host, disk: Disk, surroundings: Surroundings, lies: Collection[Lie]) -> None:
        super().__init__(host, disk, surroundings)
        self._lies, self._random = lies, host.world.random
        self.abstains = Lie.TWO_VOTES in lies  # an honest vote as well would only expose it sooner
        if self.abstains:
            self.eligibility.may_vote = lambda: False
        self._answered: set[object] = set()

    @property
    def candidates(self) -> dict[Vguid, Candidate]:
        return self.elections.candidates

    def send(self, peer: str, messages: Sequence[Message]) -> None:
        if Lie.SILENCE in self._lies:
            self.host.note(Lie.SILENCE)
        elif Lie.SELECTIVE_SENDING in self._lies and self._random.random() < 0.5:
            self.host.note(Lie.SELECTIVE_SENDING)
        else:
            self.host.send(peer, messages)

    def received(self, peer: str, messages: Sequence[Message]) -> None:
        # What it has not heard it does not pass on, so one that abstains keeps the others apart.
        super().received(peer, [each for each in messages if not (self.abstains and type(each) is NewStatement)])
        if not self.ballot.units:
            return
        may_propose = self.abstains and len(self.candidates) == 1 and self.ledger.roster.may_write(self.id)
        if may_propose and (rival := self.proposer._candidate()) is not None:
            self.elections.offer(rival)
        for said in (each.statement.body for each in messages if type(each) is NewStatement):
            is_honest = said.voter == self.surroundings.ids[peer] and said.voter not in self.surroundings.referee.liars
            is_current = is_honest and said.base == self.ledger.tip.version.id
            if is_current and (lies := [*map(NewStatement, self._answer(said)), *self._forged_commits(said.voter)]):
                self.send(peer, lies)

    def _answer(self, said: Statement) -> list[Signed[Statement]]:
        """Returns lies for one voter. As a run-off's picker, the liar names a rival of what that voter ratified."""
        random, units, lies = self._random, self.ballot.units, []
        any_candidate = random.choice([*self.candidates, *self.candidates, NO_SUCH_CANDIDATE])
        rivals = [each for each in self.candidates if each != said.candidate] or [any_candidate]
        backed = random.choice(rivals) if said.act is Act.ENTER else said.candidate
        if self._tells(Lie.TWO_VOTES) and (slot := (said.base, said.voter, said.round)) not in self._answered:
            self._answered.add(slot)
            lies.append(self._says(units, Act.VOTE, said.round, backed))
        if said.act is Act.RATIFY and self.abstains:  # in case it picks next, and to draw others on
            lies.append(self._says(units, Act.VOTE, said.round + 1, random.choice(rivals)))
        if said.act is not Act.ENTER and self._tells(Lie.TWO_RATIFICATIONS):
            lies.append(self._says(units, Act.RATIFY, said.round, backed))
        if self._tells(Lie.FALSE_WEIGHT):
            claimed = random.choice([ALL_UNITS, units | said.units, units.first(1)])
            lies.append(self._says(claimed, random.choice([Act.VOTE, Act.RATIFY]), said.round, any_candidate))
        if self._tells(Lie.INVENTED_ROUNDS):
            act, round = random.choice(list(Act)), said.round + random.choice([1, 2, 5, 2**62])
            lies.append(self._says(units, act, round, any_candidate, round - 1 if act is Act.ENTER else None))
        return lies

    def _forged_commits(self, voter: DeviceId) -> list[Commit]:
        """Each ends the connection, so a voter gets at most one in an election."""
        if Lie.FALSE_WEIGHT not in self._lies or not self.candidates or self._random.random() < 0.7:
            return []
        if (slot := (self.ledger.tip.number, voter)) in self._answered:
            return []
        self._answered.add(slot)
        run = self._random.choice(list(self.candidates.values()))
        return [Commit(run.versions, Certificate((self._says(ALL_UNITS, Act.RATIFY, 0, run.id),)))]

    def _tells(self, lie: Lie) -> bool:
        if lie in self._lies:
            self.host.note(lie)
        return lie in self._lies

    def _says(
        self, units: WeightUnits, act: Act, round: int, candidate: Vguid, ratified_round: int | None = None
    ) -> Signed[Statement]:
        tip = self.ledger.tip
        where = tip.volume, tip.number + 1, tip.version.id
        return sign(self.identity, Statement(*where, self.id, units, act, round, candidate, ratified_round))
