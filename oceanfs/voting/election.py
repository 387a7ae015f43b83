"""One election, as one device sees it: vote, win, ratify, commit, and run-offs when a round stalls.

A round has at most one winner, and only its winner is ratified. A majority ratifying in one round commits. A later
round can vote only for what a majority of its entrants allow, and any such majority includes a ratifier of whatever
has committed. So every later round has the same winner, and no two devices decide differently.

All of that is said of units, not of voters, so it holds while units change hands with their promises.
"""

from collections import defaultdict
from dataclasses import dataclass, field

from oceanfs.history.transfer import Promise
from oceanfs.history.units import WeightUnits, union
from oceanfs.history.version import Vguid
from oceanfs.keys.identity import Identity
from oceanfs.voting.base_election import GRACE_S, TIMEOUT_S, BaseElection
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.holdings import Holdings
from oceanfs.voting.statement import Act, Statement
from oceanfs.voting.tally import Entrants, Tally


@dataclass(slots=True)
class _Round:
    votes: Tally = field(default_factory=Tally)
    ratifications: Tally = field(default_factory=Tally)
    entrants: Entrants = field(default_factory=Entrants)


class Election(BaseElection):
    """An election among voters that may crash but do not lie."""

    def __init__(self, identity: Identity, holdings: Holdings) -> None:
        super().__init__(identity, holdings)
        self._rounds: defaultdict[int, _Round] = defaultdict(_Round)

    def winner(self) -> Vguid | None:
        """Returns the winner of the current round. Deno would commit it at once, with no ratification."""
        return self._rounds[self.round].votes.winner()

    def _next_statement(self, now_s: float, reachable: WeightUnits) -> Statement | None:
        promises = self.promises_of(self.units)
        self._move_to(max([*self._rounds, *(promise.round for promise in promises)]))
        current = self._rounds[self.round]
        for promise in promises:
            if promise.round < self.round:
                return self._entry(promise, self.round)
            if _is_unheard(promise, current):
                return self._entry(promise, self.round + 1)
        unvoted = union(promise.units for promise in promises if not promise.has_voted)
        if unvoted and (choice := self._choice(current)) is not None:
            return self._statement(unvoted, Act.VOTE, self.round, choice)
        if not (unratified := self._unratified()) or not current.votes.heard.is_majority:
            return None
        if (winner := current.votes.winner()) in self._held:
            return self._statement(unratified, Act.RATIFY, self.round, winner)
        return self._entry(promises[0], self.round + 1) if self._is_overdue(now_s, reachable) else None

    def _choice(self, current: _Round) -> Vguid | None:
        for candidate in current.votes.ranking():
            if candidate in self._held:
                return candidate
        if (bound := current.entrants.binding(self._held)) is not None:
            return bound
        if self.round == 0 or current.entrants.allow_any():
            return min(self._held, default=None)
        return None

    def _deadline_s(self, reachable: WeightUnits) -> float | None:
        """The clock runs only while a majority has voted and this voter cannot ratify.

        Before that a new round could do no better, and after ratifying it is for the others to move. So a voter left
        alone stays quiet.
        """
        if not self._unratified():
            return None
        votes = self._rounds[self.round].votes
        if (winner := votes.winner()) is not None:
            holders = union(each.body.units for each in self.log.matching(Act.VOTE, self.round, winner))
            have_left = reachable.is_majority and not holders & reachable
            return self._after_stall(GRACE_S if have_left else TIMEOUT_S, self.round)
        return self._after_stall(GRACE_S if self.round > 0 or reachable - votes.heard else 0, self.round)

    def _unratified(self) -> WeightUnits:
        return union(promise.units for promise in self.promises_of(self.units) if promise.ratified_round != self.round)

    def _count(self, said: Statement) -> None:
        round = self._rounds[said.round]
        if said.act is Act.ENTER:
            round.entrants.add(said)
        else:
            assert said.candidate is not None
            (round.votes if said.act is Act.VOTE else round.ratifications).add(said.candidate, said.units)

    def _certificate(self) -> Certificate | None:
        for number, round in self._rounds.items():
            if (candidate := round.ratifications.majority()) is not None:
                return self.log.certificate(number, candidate)
        return None


def _is_unheard(promise: Promise, current: _Round) -> bool:
    """Whether the units' last holder said something in this round that has not come here, and may never come."""
    said = [current.entrants.heard] if promise.round > 0 else []
    said += [current.votes.heard] if promise.has_voted else []
    said += [current.ratifications.heard] if promise.ratified_round == promise.round else []
    return not all(promise.units <= heard for heard in said)
