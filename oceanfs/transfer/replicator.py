"""Fetches, in the background, all that this device keeps: the newest version, and every kept one before it."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Protocol

import trio

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.history.spans import VersionSpan
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import NewUpdate
from oceanfs.peers.peers import Peer, Peers
from oceanfs.runtime.signal import Signal
from oceanfs.transfer.fetcher import Fetcher, RootLost, Unavailable
from oceanfs.voting.version_run import Candidate

BATCH_VERSIONS = 64
ABSENT_PATIENCE_S = 10
"""How long a version that the members in reach have given up is waited for, in case an absent one connects."""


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
        self._restarts = 0
        self._lacking_since_s: float | None = None
        ledger.rewind_listeners.append(self.fetch_all_again)

    def fetch_all_again(self) -> None:
        """Is called when the newest version is another, or is no longer whole."""
        self.held = None
        self.fetch_history_again()

    def fetch_history_again(self) -> None:
        """Is called when old versions have got other roots."""
        self.whole_versions = self._saved = 0
        self._restarts += 1
        self._store.write(self._table.clear())
        self.changed.fire()

    @property
    def is_complete(self) -> bool:
        return not self.is_lazy and self.whole_versions > self._ledger.tip.number

    def has(self, name: Bguid) -> bool:
        return self._store.has(name)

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
            await (self.changed | self._ledger.changed).until(self._can_fetch_history)
            restarts, end = self._restarts, (self.held or 0) + 1
            if self._peers.by_id:
                self.give_up_on_expired(self._peers.time_ns(self._ledger.tip), end, BATCH_VERSIONS)
            numbers = list(islice(self._ledger.retained.numbers(self.whole_versions, end), BATCH_VERSIONS))
            stop = numbers[-1] + 1 if len(numbers) == BATCH_VERSIONS else end
            if await self._fetch_kept(numbers, stop) and restarts == self._restarts:
                self.whole_versions = stop
                self.changed.fire()
                if stop - self._saved >= BATCH_VERSIONS:
                    self._store.write([self._table.put(b"", stop)])
                    self._saved = stop

    def _can_fetch_history(self) -> bool:
        """Until a purge's index is here, it is not known which roots the versions before it have."""
        if self.held is None or self.whole_versions > self.held or self._ledger.chain.gaps:
            return False
        return all(each.below <= self.whole_versions for each in self._ledger.retained.purges.unknown)

    async def _fetch_kept(self, numbers: list[int], stop: int) -> bool:
        """Returns whether to go on. What nobody has is damage, unless a peer says that it has given that up."""
        ledger, asked, rewinds = self._ledger, list(self._peers.all()), self._ledger.rewinds
        roots = dict(zip(numbers, ledger.retained.roots_of(numbers), strict=True))
        if await self._is_fetched(roots.values()):
            self._lacking_since_s = None
            return True
        below = max((peer.lacks_below for peer in self._peers.all()), default=0)
        if not (doubtful := [each for each in numbers if each < below and not self._store.is_whole(roots[each])]):
            return await self._try_to_fetch(roots.values(), if_lost=True)
        lacking = [n for n in doubtful if not (self._store.has(roots[n]) and await self._is_fetched([roots[n]]))]
        if self._have_all_answered(asked) and rewinds == ledger.rewinds:
            stops = dict(zip(numbers, [*numbers[1:], stop], strict=True))
            ledger.retain(ledger.retained.without(VersionSpan(each, stops[each]) for each in lacking))
        else:
            await self._fetcher.wait_to_retry()
        return False

    async def _is_fetched(self, roots: Iterable[Bguid]) -> bool:
        try:
            await self._fetcher.make_whole(roots, may_give_up=False)
        except Unavailable:
            return False
        return True

    def _have_all_answered(self, asked: list[Peer]) -> bool:
        """Whether a failed fetch shows that nobody can supply those versions."""
        peers, now_s = self._peers, trio.current_time()
        if set(asked) != set(peers.all()) or not self._store.space.has_room_for_others:
            self._lacking_since_s = None
            return False
        self._lacking_since_s = now_s if self._lacking_since_s is None else self._lacking_since_s
        return peers.are_all_connected or now_s - self._lacking_since_s > ABSENT_PATIENCE_S

    def give_up_on_expired(self, now_ns: int, end: int, limit: int | None = None) -> None:
        """Drops versions that expired during a long absence. Others have collected them, which is no damage.

        Another device's clock must agree that it is `now_ns`, or later.
        """
        ledger = self._ledger
        for number in islice(ledger.retained.numbers(self.whole_versions, end), limit):
            is_absent = not all(map(self._store.is_whole, ledger.retained.roots_of([number])))
            if is_absent and not ledger.retained.lasts(number, now_ns):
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
