"""Tracks the oldest version that this device may still need others to keep."""

from collections.abc import Iterator
from contextlib import contextmanager

import trio

from oceanfs.ledger.ledger import Ledger
from oceanfs.peers.peers import Peers
from oceanfs.runtime.signal import Signal, Signals
from oceanfs.transfer.replicator import Replicator
from oceanfs.workspace.workspace import Workspace

RECHECK_S = 5
"""A mark that is due is tried this often, since blocks can arrive with no signal, as when a program reads them."""


class LowWaterMark:
    """Tells every member which versions this device has passed, so that they can collect those that were dropped.

    The mark is flooded to the whole volume, so it moves only when someone is waiting for it to.
    """

    def __init__(self, ledger: Ledger, peers: Peers, replicator: Replicator, workspace: Workspace | None) -> None:
        self._ledger, self._peers, self._replicator, self._workspace = ledger, peers, replicator, workspace
        self._due, self._is_held, self._changed = 0, False, Signal()
        ledger.rewind_listeners.append(self._note_rewind)

    def advance(self) -> int:
        """Moves the mark if that is due and safe, and returns it. This device no longer needs any earlier version."""
        peers, workspace = self._peers, self._workspace
        is_passable = self._is_due() and (passed := self._replicator.self_sufficient_from()) > peers.passed
        if is_passable and not (workspace and workspace.needs_the_past()):
            peers.passed = passed
            peers.changed.fire()
        return peers.passed

    def pass_up_to(self, number: int) -> None:
        """Asks for the mark to reach this version, since others may soon want to drop those before it."""
        if self._ledger.chain.find(number) is not None and number > self._due:
            self._due = number
            self._changed.fire()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keeps the mark still. An eviction counts on others to keep the version that was the newest as it began."""
        self._is_held = True
        try:
            yield
        finally:
            self._is_held = False
            self._changed.fire()

    async def run(self) -> None:
        signals = self._changed | self._ledger.changed | self._replicator.changed
        signals |= self._workspace.changed if self._workspace else Signals()
        while True:
            await (self._changed | self._ledger.changed).until(self._is_due)
            self.advance()
            if self._is_due():
                await signals.wait(trio.current_time() + RECHECK_S)

    def _is_due(self) -> bool:
        return not self._is_held and self._peers.passed < max(self._due, self._ledger.retained.wanted_gone_below)

    def _note_rewind(self) -> None:
        self._peers.passed, self._due = 0, 0
