"""One election, as one device sees it: vote, win, ratify, commit, and run-offs when a round stalls.

A round has at most one winner, and only its winner is ratified. A majority ratifying in one round commits. A later
round can vote only for what a majority of its entrants allow, and any such majority includes a ratifier of whatever
has committed. So every later round has the same winner, and no two devices decide differently.

`hear` and `hold` only record facts. `advance` acts on them, and returns what to persist and then send.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from blake3 import blake3

from oceanfs.history.units import Units
from oceanfs.history.version import Tip, Vguid
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Digest, Signed, sign
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.statement import Act, Statement, counts_after
from oceanfs.voting.tally import Entrants, Tally

GRACE_S = 0.03
"""How long a round without a winner waits for reachable voters."""
TIMEOUT_S = 1.0
"""How long a voter waits for the blocks of a round's winner."""
MAX_DOUBLINGS = 12


@dataclass(frozen=True, slots=True)
class Step:
    """Persist the statements and the candidates that they name, then send them, then act on the certificate."""

    statements: tuple[Signed[Statement], ...]
    certificate: Certificate | None
    wake_at_s: float | None


@dataclass(slots=True)
class _Round:
    votes: Tally = field(default_factory=Tally)
    ratifications: Tally = field(default_factory=Tally)
    entrants: Entrants = field(default_factory=Entrants)


class Election:
    def __init__(self, identity: Identity, tip: Tip, remembered: Iterable[Signed[Statement]] = ()) -> None:
        """`remembered` is all that this device persisted in this election before a restart."""
        self.tip = tip
        self.round = 0
        self.ratified: Statement | None = None
        """This device's latest ratification."""
        self._identity = identity
        self._units = tip.roster.units_of([identity.id])
        self._statements: dict[Digest, Signed[Statement]] = {}
        self._rounds: defaultdict[int, _Round] = defaultdict(_Round)
        self._held: set[Vguid] = set()
        self._voted_round = -1
        self._stalled_since_s: float | None = None
        for statement in remembered:
            self.hear(statement)

    def hear(self, statement: Signed[Statement]) -> bool:
        """Whether the statement was new and genuine, and so is worth passing on."""
        if statement.id in self._statements or not counts_after(statement, self.tip):
            return False
        self._record(statement)
        return True

    def hold(self, candidate: Vguid) -> None:
        """This candidate is valid, and all its blocks are in the store."""
        self._held.add(candidate)

    def advance(self, now_s: float, reachable: Units, *, abstain: bool = False) -> Step:
        said: list[Signed[Statement]] = []
        while (certificate := self._certificate()) is None and self._units and not abstain:
            statement = self._next_statement(now_s, reachable)
            if statement is None:
                return Step(tuple(said), None, self._deadline_s(reachable))
            said.append(sign(self._identity, statement))
            self._record(said[-1])
        return Step(tuple(said), certificate, None)

    def _next_statement(self, now_s: float, reachable: Units) -> Statement | None:
        latest = max(self._rounds, default=0)
        if latest > self.round:
            return self._entry(latest)
        current = self._rounds[self.round]
        if self._voted_round < self.round and (choice := self._choice(current)) is not None:
            return self._statement(Act.VOTE, self.round, choice)
        if self._has_ratified() or not current.votes.heard.is_majority:
            return None
        if (winner := current.votes.winner()) in self._held:
            return self._statement(Act.RATIFY, self.round, winner)
        if self._stalled_since_s is None:
            self._stalled_since_s = now_s
        deadline_s = self._deadline_s(reachable)
        return self._entry(self.round + 1) if deadline_s is not None and now_s >= deadline_s else None

    def _choice(self, current: _Round) -> Vguid | None:
        for candidate in current.votes.standings():
            if candidate in self._held:
                return candidate
        if (bound := current.entrants.binding(self._held)) is not None:
            return bound
        if self.round == 0 or current.entrants.allow_any():
            return min(self._held, default=None)
        return None

    def _deadline_s(self, reachable: Units) -> float | None:
        """When to give up on this round.

        The clock runs only while a majority has voted and this voter cannot ratify. Before that a new round could
        do no better, and after ratifying it is for the others to move. So a voter left alone stays quiet.
        """
        if self._stalled_since_s is None or self._has_ratified():
            return None
        votes = self._rounds[self.round].votes
        if votes.winner() is not None:
            wait_s = TIMEOUT_S
        elif self.round > 0 or reachable - votes.heard:
            wait_s = GRACE_S
        else:
            wait_s = 0
        spread = 1 + blake3(self._identity.id + self.tip.version.id + self.round.to_bytes(8)).digest()[0] / 256
        return self._stalled_since_s + wait_s * spread * (1 << min(self.round, MAX_DOUBLINGS))

    def _has_ratified(self) -> bool:
        return self.ratified is not None and self.ratified.round == self.round

    def _entry(self, round: int) -> Statement:
        if self.ratified is None:
            return self._statement(Act.ENTER, round, None)
        return self._statement(Act.ENTER, round, self.ratified.candidate, self.ratified.round)

    def _statement(self, act: Act, round: int, candidate: Vguid | None, ratified_round: int | None = None) -> Statement:
        tip, voter = self.tip, self._identity.id
        return Statement(
            tip.volume, tip.number + 1, tip.version.id, voter, self._units, act, round, candidate, ratified_round
        )

    def _record(self, statement: Signed[Statement]) -> None:
        self._statements[statement.id] = statement
        said = statement.body
        round = self._rounds[said.round]
        if said.act is Act.ENTER:
            round.entrants.add(said)
        else:
            assert said.candidate is not None
            (round.votes if said.act is Act.VOTE else round.ratifications).add(said.candidate, said.units)
        if said.voter == self._identity.id:
            self._keep_promise(said)

    def _keep_promise(self, said: Statement) -> None:
        if said.round > self.round:
            self.round, self._stalled_since_s = said.round, None
        if said.act is Act.VOTE:
            self._voted_round = max(self._voted_round, said.round)
        if said.act is Act.RATIFY and (self.ratified is None or said.round > self.ratified.round):
            self.ratified = said

    def _certificate(self) -> Certificate | None:
        for number, round in self._rounds.items():
            if (candidate := round.ratifications.majority()) is not None:
                wanted = (Act.RATIFY, number, candidate)
                heard = self._statements.values()
                return Certificate(tuple(s for s in heard if (s.body.act, s.body.round, s.body.candidate) == wanted))
        return None
