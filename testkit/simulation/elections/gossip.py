"""What simulated devices tell one another: as in the daemon, whatever the peer is not known to have.

Messages may overtake one another here. So only peers that have announced the same tip are told of the election, and
transfers, which apply only in order, always travel all together.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeVar

from oceanfs.history.invitation import Admission
from oceanfs.history.motion import Motion
from oceanfs.history.transfer import Transfer
from oceanfs.history.update import Update
from oceanfs.keys.signed import Digest, Signed
from oceanfs.voting.runs import Candidate, Commit
from oceanfs.voting.statement import Statement

Fact = Signed[Update] | Signed[Statement] | Signed[Transfer] | Signed[Motion] | Signed[Admission] | Candidate
T = TypeVar("T", bound=Fact)


@dataclass(frozen=True, slots=True)
class News:
    tip: int
    commits: Iterable[Commit] = ()
    facts: Iterable[Fact] = ()
    """The sender holds the blocks of the updates and candidates among them."""


@dataclass(slots=True)
class Conversation:
    tip: int = -1
    """The highest that the peer has announced."""
    announced: int = -1
    sent_up_to: int = -1
    has: set[Digest] = field(default_factory=set)
    """In this election."""

    def lacking(self, facts: Iterable[T]) -> list[T]:
        """Notes them as sent, too."""
        has = self.has
        if news := [fact for fact in facts if fact.id not in has]:
            has.update(fact.id for fact in news)
        return news
