"""The interface of a protocol that runs between two connected members.

A protocol has one object for each peer, which holds what the protocol knows of that peer. Nothing is queued for a
peer. Whenever something changes, each protocol is asked what the peer lacks, so a new connection is just a peer that
lacks a lot.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from oceanfs.keys.signed import Digest
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import Message
from oceanfs.runtime.signal import Signals
from oceanfs.runtime.tasks import Task

Handlers = Mapping[type[Message], Callable[[Any], object]]


class PeerProtocol:
    """One protocol's side of the conversation with one peer. A subclass overrides only what it needs."""

    news_signals = Signals()
    """After any of these fires, `news` may have more to send."""
    must_finish_first = False
    """Whether the protocols after this one must wait for as long as it has news."""

    def handlers(self) -> Handlers:
        """Returns the handler of each message that the protocol owns. No handler may wait."""
        return {}

    def news(self) -> Sequence[Message]:
        """Returns the messages that the peer lacks, which from then on count as sent."""
        return ()

    def tasks(self) -> Sequence[Task]:
        """Returns the tasks to run for as long as the connection lasts."""
        return ()

    def note_violation(self) -> None:
        """Is called before the connection ends because the peer sent, in any protocol, what cannot be true."""

    def close(self) -> None:
        """Is called when the connection has ended."""


class KnownIds:
    """The ids of the signed records that a peer has, because it sent them or was sent them."""

    def __init__(self) -> None:
        self.ids: set[Digest] = set()

    def add(self, id: Digest) -> bool:
        """Adds an id, and returns whether it is new."""
        is_new = id not in self.ids
        self.ids.add(id)
        return is_new


class KnownInElection(KnownIds):
    """Known ids that are forgotten at each commit, since a peer judges such records anew in each election."""

    def __init__(self, ledger: Ledger) -> None:
        super().__init__()
        self._ledger, self._number = ledger, ledger.tip.number

    def add(self, id: Digest) -> bool:
        if self._number != self._ledger.tip.number:
            self._number, self.ids = self._ledger.tip.number, set()
        return super().add(id)
