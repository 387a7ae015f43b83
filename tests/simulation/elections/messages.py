"""What simulated devices send one another."""

from dataclasses import dataclass

from oceanfs.history.update import Update
from oceanfs.keys.signed import Signed
from oceanfs.voting.runs import Candidate, Commit
from oceanfs.voting.statement import Statement


@dataclass(frozen=True, slots=True)
class Position:
    """The number of the sender's tip. Sent on connecting, and whenever it changes."""

    number: int


@dataclass(frozen=True, slots=True)
class Commits:
    commits: tuple[Commit, ...]


@dataclass(frozen=True, slots=True)
class Statements:
    statements: tuple[Signed[Statement], ...]


@dataclass(frozen=True, slots=True)
class CandidateOffer:
    """The sender holds its blocks."""

    candidate: Candidate


@dataclass(frozen=True, slots=True)
class UpdateOffer:
    """The sender holds its blocks."""

    update: Signed[Update]
