"""Fetches, in the background, all that this device keeps: the newest version, and every kept one before it."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Protocol

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import NewUpdate
from oceanfs.peers.peers import Peer, Peers
from oceanfs.runtime.signal import Signal
from oceanfs.transfer.fetcher import Fetcher, RootLost, Unavailable
from oceanfs.voting.version_run import Candidate

BATCH_VERSIONS = 64


class UnheldCandidates(Protocol):
    """The candidates of the current election whose blocks are not all here yet."""

    @property
    def changed(self) -> Signal: ...

    @property
    def has_unheld(self) -> bool: ...

    def unheld_roots(self) -> list[Bguid]: ...

    def note_held(self) -> None: ...


class Replicator:
    """Fetches what a full device keeps, and says how far that has come."""

    is_lazy = False

    def __init__(
        self, store: Store, ledger: Ledger, candidates: UnheldCandidates, fetcher: Fetcher, peers: Peers
    ) -> None:
        self._store, self._ledger, self._candidates, self._fetcher = store, ledger, candidates, fetcher
        self._peers = peers
        self.changed = Signal()

        self._table = Table(store, "filled", int)
        self.whole_versions = self._saved = 0 if store.rebuilds else self._table.get() or 0
        """Every kept version below this number is whole."""
        self.held: int | None = None
        """The newest version that is whole."""
        ledger.rewind_listeners.append(self._note_rewind)

    def _note_rewind(self) -> None:
        self.held = None
        self.whole_versions = self._saved = 0
        self._store.write(self._table.clear())

    @property
    def is_complete(self) -> bool:
        return not self.is_lazy and self.whole_versions > self._ledger.tip.number

    def self_sufficient_from(self) -> int:
        """Returns a version from which on this device has every block that its pending work rests on, or 0."""
        return (self.held or 0) if self._holds_pending() else 0

    def _holds_pending(self) -> bool:
        return all(map(self._store.is_whole, self._ledger.pending.roots()))

    async def acquire(self, offers: Sequence[NewUpdate | Candidate], source: Peer | None, *, may_give_up: bool) -> None:
        """Fetches the blocks that it takes to show, vote for and pass on these updates and candidates."""
        roots = [root for each in offers for root in (each.update.body if isinstance(each, NewUpdate) else each).roots]
        await self._fetcher.make_whole(roots, source, may_give_up=may_give_up)

    async def keep_newest(self) -> None:
        """Keeps the newest version whole, and then each candidate. Even its own cannot get its vote before that."""
        while True:
            signals = self._ledger.changed | self._candidates.changed
            await signals.until(lambda: self.held != self._ledger.tip.number or self._candidates.has_unheld)
            tip = self._ledger.tip
            if await self._try_to_fetch([tip.version.body.root.name]) and tip.generation == self._ledger.tip.generation:
                if self.held != tip.number:
                    self.held = tip.number
                    self.changed.fire()
                if unheld := self._candidates.unheld_roots():
                    await self._try_to_fetch(unheld, may_give_up=self._holds_pending())
                self._candidates.note_held()

    async def keep_history(self) -> None:
        while True:
            await (self.changed | self._ledger.changed).until(
                lambda: self.held is not None and self.whole_versions <= self.held and not self._ledger.chain.gaps
            )
            rewinds, end = self._ledger.rewinds, (self.held or 0) + 1
            self._give_up_on_expired(end)
            numbers = list(islice(self._ledger.retained.numbers(self.whole_versions, end), BATCH_VERSIONS))
            stop = numbers[-1] + 1 if len(numbers) == BATCH_VERSIONS else end
            roots = self._ledger.chain.roots_of(numbers)
            if await self._try_to_fetch(roots, if_lost=True) and rewinds == self._ledger.rewinds:
                self.whole_versions = stop
                self.changed.fire()
                if stop - self._saved >= BATCH_VERSIONS:
                    self._store.write([self._table.put(b"", stop)])
                    self._saved = stop

    def _give_up_on_expired(self, end: int) -> None:
        """Drops versions that expired during a long absence. Others have collected them, which is no damage."""
        ledger, now_ns = self._ledger, self._peers.time_ns(self._ledger.tip)
        for number in islice(ledger.retained.numbers(self.whole_versions, end), BATCH_VERSIONS):
            is_here = self._store.is_whole(ledger.chain.version(number).body.root.name)
            if not is_here and self._peers.by_id and not ledger.retained.lasts(number, now_ns):
                ledger.thin(now_ns, end - 1)
                return

    async def _try_to_fetch(self, roots: Iterable[Bguid], *, if_lost: bool = False, may_give_up: bool = True) -> bool:
        try:
            await self._fetcher.make_whole(roots, may_give_up=may_give_up)
        except Unavailable as failure:
            if if_lost and isinstance(failure, RootLost):
                return True
            await self._fetcher.wait_to_retry()
            return False
        return True
