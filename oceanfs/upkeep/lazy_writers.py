"""Spares the old versions that an absent lazy writer may have restored, snapshotted or copied from.

It can do that without holding their data, and so counts on the others to have that when it returns.
"""

from collections.abc import Callable
from contextlib import suppress

import trio

from oceanfs.history.chain import MissingVersion
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.peer_progress import PeerProgress
from oceanfs.peers.peers import Peers

RETURN_GRACE_S = 900
"""A writer that is back has this long for the first of its work to commit."""


class LazyWriters:
    """Says which lazy writers may have work that this device has not seen, and since when."""

    def __init__(
        self,
        ledger: Ledger,
        peers: Peers,
        peer_progress: PeerProgress,
        is_long_gone: Callable[[DeviceId, int], bool],
    ) -> None:
        self._ledger, self._peers, self._progress, self._is_long_gone = ledger, peers, peer_progress, is_long_gone
        self._away: dict[DeviceId, tuple[int, float | None]] = {}
        """For each that was found away, the version that it had passed, and when it was first found to be back."""

    def waited_for(self) -> dict[DeviceId, int]:
        """Returns a time for each, from which on it may have built on whatever the policy kept."""
        ledger, found = self._ledger, dict[DeviceId, int]()
        for writer in (each.id for each in ledger.roster.members if each.lazy and each.role.may_write):
            passed = max(self._progress.passed(writer), ledger.roster[writer].joined)
            if self._may_have_work(writer, passed):
                with suppress(MissingVersion):
                    found[writer] = ledger.chain.time_of(
                        min(passed, ledger.tip.number), self._peers.time_ns(ledger.tip)
                    )
        return found

    def _may_have_work(self, writer: DeviceId, passed: int) -> bool:
        """A lazy writer passes a version only while it has nothing pending."""
        if writer not in self._peers.routes:
            self._away[writer] = passed, None
            return not self._is_long_gone(writer, passed)
        if writer not in self._away or self._away[writer][0] != passed:
            return False
        back_s = self._away[writer][1] or trio.current_time()
        self._away[writer] = passed, back_s
        return passed < self._ledger.tip.number or trio.current_time() < back_s + RETURN_GRACE_S
