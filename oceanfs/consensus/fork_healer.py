"""Ends a halt by itself: an admin begins a new generation on its own side of the fork, and the other side follows."""

import logging
import math

import trio

from oceanfs.blocks.store import Store
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.takeover import merge_fork
from oceanfs.history.roster import Role
from oceanfs.keys.identity import Identity
from oceanfs.ledger.ledger import Ledger

log = logging.getLogger(__name__)

TURN_S = 8
"""Admins act one after another, this far apart, which is long enough to hear of an earlier one's generation."""


class ForkHealer:
    """Two admins that both act make another fork, which is healed in the same way when their sides meet."""

    def __init__(self, identity: Identity, store: Store, ledger: Ledger, elections: Elections) -> None:
        self._identity, self._store, self._ledger, self._elections = identity, store, ledger, elections

    async def run(self) -> None:
        ledger = self._ledger
        while True:
            await ledger.changed.until(lambda: self._turn() < math.inf)
            fork, deadline_s = ledger.fork, trio.current_time() + TURN_S * self._turn()
            await ledger.changed.until_changed(lambda: ledger.fork, fork, deadline_s)
            if ledger.fork is fork and self._turn() < math.inf:
                log.warning("beginning a new generation, into which the other side of the fork is merged")
                self._elections.accept(merge_fork(self._identity, ledger.tip))
                await self._store.sync()

    def _turn(self) -> float:
        """Two copies of one admin may be on the two sides, so each side has turns of its own."""
        ledger, roster = self._ledger, self._ledger.roster
        if (fork := ledger.fork) is None or not roster.may_take_over(self._identity.id):
            return math.inf
        admins = [member.id for member in roster.members if member.role is Role.ADMIN]
        is_on_first_side = bool(ledger.chain.numbers_named(min(fork.one.id, fork.other.id).hex()))
        return 2 * admins.index(self._identity.id) + (not is_on_first_side)
