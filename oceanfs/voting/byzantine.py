"""An election that survives liars who hold under a third of the weight.

Winning a round and committing each take more than two thirds, so any two such quorums share an honest voter. A voter
that has ratified a candidate votes for another only on seeing that one win a later round. Once a quorum has ratified,
more than a third are so bound, and no other candidate can win again.

No voter takes another's word for a round or a ratification: it has the signed votes, or it does not act. In a
run-off the voters take turns to pick, and the rest copy the pick.
"""

from collections.abc import Iterable

from oceanfs.history.transfer import Promise
from oceanfs.history.units import ALL_UNITS, TOTAL_UNITS, WeightUnits, union
from oceanfs.history.version import Vguid
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Signed
from oceanfs.voting.base_election import GRACE_S, TIMEOUT_S, BaseElection
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.election import Election
from oceanfs.voting.holdings import Holdings
from oceanfs.voting.statement import Act, Statement

PICK_S = 0.25
"""How long a run-off waits for the voter whose turn it is to pick, if that voter is in reach."""
APART_S = 60.0
"""How long a round waits with no quorum in reach, when its statements may be travelling from meeting to meeting."""


class ByzantineElection(BaseElection):
    """An election in which every quorum is more than two thirds of the weight."""

    def __init__(self, identity: Identity, holdings: Holdings) -> None:
        super().__init__(identity, holdings)
        self._roster = holdings.roster
        self._votes: dict[int, dict[Vguid, WeightUnits]] = {}
        self._ratifications: dict[tuple[int, Vguid], WeightUnits] = {}
        self._picks: dict[int, Vguid] = {}
        self._reached: dict[DeviceId, int] = {}
        """The highest round that each voter has spoken in."""

    def _next_statement(self, now_s: float, reachable: WeightUnits) -> Statement | None:
        (own,) = self.promises_of(self.units)
        if (joined := self._joined_round()) > self.round:
            return self._entry(own, joined)
        if not own.has_voted and (choice := self._choice(own)) is not None:
            return self._statement(own.units, Act.VOTE, self.round, choice)
        if own.ratified_round != self.round and (winner := self._winner(self.round)) in self._held:
            assert winner is not None
            # Others may have to be shown why this voter is bound, after a restart too.
            self._evidence += self.log.matching(Act.VOTE, self.round, winner)
            self._evidence += [statement for proof in self.log.liars.values() for statement in proof]
            return self._statement(own.units, Act.RATIFY, self.round, winner)
        return self._entry(own, self.round + 1) if self._is_under_way() and self._is_overdue(now_s, reachable) else None

    def _assert_keeps_promises(self, said: Statement) -> None:
        super()._assert_keeps_promises(said)
        (own,) = self.promises_of(said.units)
        if said.act is Act.VOTE and own.ratified_round is not None and own.ratified_round < said.round:
            winners = [self._winner(round) for round in self._votes if round > own.ratified_round]
            assert said.candidate in (own.ratified, *winners), "A ratification binds until a rival wins a later round."

    def _choice(self, own: Promise) -> Vguid | None:
        if self.round == 0:
            votes = self._votes.get(0, {})
            return min(self._held, key=lambda each: (-len(votes.get(each, WeightUnits())), each), default=None)
        wins = {round: winner for round in self._votes if round <= self.round and (winner := self._winner(round))}
        if self._picker(self.round) != self._identity.id:
            choice = self._picks.get(self.round)
        elif self._is_under_way():
            choice = wins[max(wins)] if wins else min(self._held, default=None)
        else:
            return None
        is_released = any(winner == choice and round > (own.ratified_round or 0) for round, winner in wins.items())
        return choice if choice in self._held and (own.ratified in (None, choice) or is_released) else None

    def _winner(self, round: int) -> Vguid | None:
        """A proved liar counts for every candidate. It could have voted for each, and others may have seen it do so."""
        liars, votes = self._roster.units_of(self.log.liars), self._votes.get(round, {})
        return next((each for each, units in votes.items() if self._roster.is_quorum(units | liars)), None)

    def _picker(self, round: int) -> DeviceId:
        voters = self._roster.voters
        return voters[(self.tip.number + round) % len(voters)].id

    def _joined_round(self) -> int:
        """Returns the highest round that over a third of the weight has reached, and so some honest voter."""
        rounds = sorted({round for round in self._reached.values() if round > self.round}, reverse=True)
        return next((round for round in rounds if 3 * len(self._units_from(round)) > TOTAL_UNITS), self.round)

    def _units_from(self, round: int) -> WeightUnits:
        return self._roster.units_of(voter for voter, reached in self._reached.items() if reached >= round)

    def _is_under_way(self) -> bool:
        return self._roster.is_quorum(self._units_from(self.round))

    def _deadline_s(self, reachable: WeightUnits) -> float | None:
        """A round with a winner needs no clock until somebody leaves it. Any other may hang on a silent voter."""
        if self._stalled_since_s is None:
            return None
        votes, doublings = self._votes.get(self.round, {}).values(), self.round // 2
        has_winner, unheard = self._winner(self.round) is not None, ALL_UNITS - union(votes)
        if votes and not has_winner and not any(self._roster.is_quorum(units | unheard) for units in votes):
            return self._after_stall(0, 0)
        if not self._roster.is_quorum(reachable):
            will_end = has_winner and max(self._reached.values()) <= self.round
            return None if will_end else self._after_stall(APART_S, self.round)
        if has_winner:
            return self._after_stall(TIMEOUT_S, doublings)
        is_picker_near = self.round > 0 and self._roster[self._picker(self.round)].units <= reachable
        return self._after_stall(PICK_S if is_picker_near else GRACE_S, doublings)

    def _count(self, said: Statement) -> None:
        self._reached[said.voter] = max(said.round, self._reached.get(said.voter, 0))
        if said.act is Act.ENTER or said.candidate is None:
            return
        if said.act is Act.RATIFY:
            key = said.round, said.candidate
            self._ratifications[key] = self._ratifications.get(key, WeightUnits()) | said.units
            return
        votes = self._votes.setdefault(said.round, {})
        votes[said.candidate] = votes.get(said.candidate, WeightUnits()) | said.units
        if said.voter == self._picker(said.round):
            self._picks.setdefault(said.round, said.candidate)

    def _certificate(self) -> Certificate | None:
        decided = (key for key, units in self._ratifications.items() if self._roster.is_quorum(units))
        return None if (key := next(decided, None)) is None else self.log.certificate(*key)


def open_election(identity: Identity, holdings: Holdings, remembered: Iterable[Signed[Statement]] = ()) -> BaseElection:
    """`remembered` is all that this device persisted in this election before a restart."""
    election = (ByzantineElection if holdings.roster.byzantine else Election)(identity, holdings)
    for statement in remembered:
        election.hear(statement)
    return election
