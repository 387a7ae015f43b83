"""All that has been said in one election, checked and bounded, and the lies in it."""

from collections import Counter, defaultdict
from dataclasses import dataclass

from oceanfs.encoding.shapes import Malformed
from oceanfs.history.units import WeightUnits
from oceanfs.history.version import Tip, Vguid
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest, Signed
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.statement import Act, Statement, holds_its_units, is_said_after

MAX_STATEMENTS = 4096
"""The most from one voter in one election. Timeouts grow too fast for an honest voter to get there."""


@dataclass(frozen=True, slots=True)
class Equivocation:
    """Proof that a voter lied: two statements that contradict each other, or one for units that it did not hold."""

    statements: tuple[Signed[Statement], ...]

    def __post_init__(self) -> None:
        if len(self.statements) not in (1, 2):
            raise Malformed("A proof of lying has one or two statements.")

    @property
    def said(self) -> Statement:
        return self.statements[0].body

    def is_proved(self, tip: Tip) -> bool:
        """Whether the statements really show a lie. `tip` is the version that their election followed."""
        if not all(is_said_after(statement, tip) for statement in self.statements):
            return False
        if len(self.statements) == 1:
            return not holds_its_units(self.said, tip)
        return contradict(self.said, self.statements[1].body)


def contradict(one: Statement, other: Statement) -> bool:
    is_same_slot = (one.voter, one.act, one.round) == (other.voter, other.act, other.round)
    return is_same_slot and one.candidate != other.candidate and bool(one.units & other.units)


class StatementLog:
    """The genuine statements of one election, and the proofs of lying that they contain."""

    def __init__(self, tip: Tip) -> None:
        self._tip = tip
        self.statements: dict[Digest, Signed[Statement]] = {}
        self.equivocations: dict[DeviceId, Equivocation] = {}
        self.liars: dict[DeviceId, tuple[Signed[Statement], ...]] = {}
        """The voters that have said more than an honest voter can, each with the statements that show it."""
        self._slots: defaultdict[tuple[DeviceId, Act, int], list[Signed[Statement]]] = defaultdict(list)
        self._counts: Counter[DeviceId] = Counter()

    def admit(self, statement: Signed[Statement]) -> bool:
        """Adds a new and genuine statement, and says if it did. One that exposes a liar is added, to be passed on."""
        said, voter = statement.body, statement.body.voter
        is_silenced = self._counts[voter] > MAX_STATEMENTS or (self._tip.roster.byzantine and voter in self.liars)
        if statement.id in self.statements or is_silenced or not is_said_after(statement, self._tip):
            return False
        if not holds_its_units(said, self._tip):
            self.equivocations.setdefault(voter, Equivocation((statement,)))
            return False
        for earlier in self._slots[voter, said.act, said.round]:
            if contradict(earlier.body, said):
                self.liars.setdefault(voter, (earlier, statement))
                self.equivocations.setdefault(voter, Equivocation((earlier, statement)))
        self.add(statement)
        if self._counts[voter] > MAX_STATEMENTS:
            self.liars.setdefault(voter, tuple(each for each in self.statements.values() if each.body.voter == voter))
        return True

    def add(self, statement: Signed[Statement]) -> None:
        said = statement.body
        self.statements[statement.id] = statement
        self._slots[said.voter, said.act, said.round].append(statement)
        self._counts[said.voter] += 1

    def matching(self, act: Act, round: int, candidate: Vguid) -> tuple[Signed[Statement], ...]:
        """Returns the statements that say this, except those that add no units, of which a liar could make many."""
        found, units = [], WeightUnits()
        for each in self.statements.values():
            said = each.body
            if (said.act, said.round, said.candidate) == (act, round, candidate) and not said.units <= units:
                found.append(each)
                units |= said.units
        return tuple(found)

    def certificate(self, round: int, candidate: Vguid) -> Certificate:
        return Certificate(self.matching(Act.RATIFY, round, candidate))
