"""Says how much room would be made for a write that needed it, so that `df` can count that as free."""

import math

import trio

from oceanfs.blocks.freeable import FreeableBytes
from oceanfs.blocks.names import name_in
from oceanfs.blocks.packs import offset_of, pack_of
from oceanfs.blocks.reachability import MarkSet
from oceanfs.blocks.store import Store
from oceanfs.ledger.ledger import Ledger
from oceanfs.runtime.signal import Signal
from oceanfs.upkeep.newest_copy import NewestCopy
from oceanfs.workspace.workspace import Workspace

BUSY_SHARE, BURST_S = 0.02, 1.0
"""A count walks the whole volume. Counts take this share of the time, once they have used up a burst."""
ANSWER_WITHIN_S, PUBLISH_WAIT_S = 0.5, 0.1
NEGLIGIBLE_SHARE = 0.01
"""Nothing is counted while the whole store is smaller than this share of the room to spare."""


class RoomForecast:
    """Counts the bytes that cannot give way, when somebody asks and they may have changed. All the rest can."""

    def __init__(self, store: Store, ledger: Ledger, workspace: Workspace, newest: NewestCopy) -> None:
        self._store, self._ledger, self._workspace, self._newest = store, ledger, workspace, newest
        self._fixed_bytes: int | None = None
        """What could not give way at the last count, less all that had been added by then."""
        self._counted_in: object = None
        self._earlier_packs: tuple[object, int] = None, 0
        self._is_wanted, self._changed = False, Signal()
        self._rested_at_s, self._took_s = -math.inf, 0.0

    async def freeable_bytes(self) -> int:
        """Whatever was added since the last count is taken to be needed."""
        store = self._store
        if store.space.is_read_only or self._stored_bytes() < NEGLIGIBLE_SHARE * store.space.spare_bytes:
            return 0
        is_rested = trio.current_time() >= self._rested_at_s - BURST_S / BUSY_SHARE
        if is_rested and not self._is_wanted and self._counted_in != self._situation():
            self._is_wanted = True
            self._changed.fire()
            if self._took_s < ANSWER_WITHIN_S:
                await self._changed.until(lambda: not self._is_wanted, trio.current_time() + ANSWER_WITHIN_S)
        if self._fixed_bytes is None:
            return 0
        return max(self._stored_bytes() - self._fixed_bytes - store.added_bytes, 0)

    async def run(self) -> None:
        workspace = self._workspace
        while True:
            await self._changed.until(lambda: self._is_wanted)
            began_s = trio.current_time()
            try:
                signals = workspace.changed | self._ledger.changed
                await signals.until(self._is_settled, began_s + PUBLISH_WAIT_S)
                await self._count()
            finally:
                self._is_wanted, self._took_s = False, trio.current_time() - began_s
                self._rested_at_s = max(self._rested_at_s, began_s) + self._took_s / BUSY_SHARE
                self._changed.fire()

    def _stored_bytes(self) -> int:
        """Adds up the packs only when one has come or gone, since a large store has tens of thousands."""
        store, end = self._store, self._store.packs.end
        if self._earlier_packs[0] != (situation := (pack_of(end), store.deleted_packs)):
            self._earlier_packs = situation, store.catalog.stored_bytes() - offset_of(end)
        return self._earlier_packs[1] + offset_of(end)

    def _is_settled(self) -> bool:
        """A file that has just been deleted is still in the published state, and then in the newest version."""
        return not self._workspace.working.is_dirty and (not self._ledger.pending or self._newest.may_give_way)

    def _situation(self) -> object:
        ledger, operations = self._ledger, self._workspace.working.operations
        return ledger.tip.number, ledger.pending.revision, ledger.retained.local, operations, self._newest.may_give_way

    async def _count(self) -> None:
        store, ledger, situation = self._store, self._ledger, self._situation()
        packs, added_bytes, freeable = store.catalog.pack_ends(), store.added_bytes, FreeableBytes(store)
        stored_bytes, unsent = store.catalog.stored_bytes(), {each.id for each in ledger.unsent.updates()}
        roots = [root for each in ledger.pending if each.id not in unsent for root in each.body.roots]
        roots += ledger.retained.roots_of(each.number for each in ledger.retained.local.safeguards)
        roots += map(name_in, self._workspace.refs_shown())
        newest = self._newest.root
        roots = [each for each in roots if each != newest] if self._newest.may_give_way else [*roots, newest]
        await MarkSet(store, freeable.keep).add(roots)
        if packs.keys() <= store.catalog.pack_ends().keys():  # or blocks have moved, and some were not counted
            rows_bytes = store.index.size_bytes  # about what the rows of state take in the packs
            self._fixed_bytes = stored_bytes - max(freeable.total - rows_bytes, 0) - added_bytes
            self._counted_in = situation
