"""Gets blocks from peers: a few at once for a waiting program, or all those below a root in a pipeline."""

import math
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import ParamSpec, Protocol, TypeVar

import trio

from oceanfs.blocks.names import Bguid, MissingBlock
from oceanfs.blocks.sealing import children_of
from oceanfs.blocks.store import Store
from oceanfs.errors import OceanError
from oceanfs.history.chain import MissingVersion
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import MAX_WANTED_BLOCKS, WantBlocks
from oceanfs.peers.peers import EXTRA_CALLS_S, Peer, Peers
from oceanfs.runtime.signal import Signal
from oceanfs.transfer.backfill import HistoryBackfill
from oceanfs.transfer.cache_budget import CacheBudget
from oceanfs.transfer.requests import MAX_RELAYS, BlockRequest, BlockRequests, FetchPurpose

P = ParamSpec("P")
T = TypeVar("T")

BATCH_BLOCKS = 128
BATCHES_IN_FLIGHT = 6
STEPS_BETWEEN_YIELDS, PARENT_STEPS = 256, 16
"""Looking a name up is one step. Reading a block for its children takes more."""
REMEMBERED_WHOLE = 16_384
"""How many whole blocks one walk remembers. The trees of successive versions name mostly the same ones."""
FIRST_PEER_WAIT_S = 3
"""How long a device that finds itself alone waits for a peer. After that an absent block fails at once."""
RELAY_S = 10
RETRY_S = 0.5
MAX_TIMEOUTS = 20
"""A wait that times out while data is flowing starts again, at most this many times."""
URGENT_PATIENCE_S, BACKGROUND_PATIENCE_S = 2, 10
"""How long a peer may send no block before the next one is asked as well."""


class Unavailable(OceanError):
    """A block that is needed is not here, and nobody in reach has supplied it."""

    def __init__(self) -> None:
        super().__init__("Some of that is not on this device yet; connect to a device that holds it and try again.")


class RootLost(Unavailable):
    """No member has one of the root blocks that were asked for."""


class BlockArchive(Protocol):
    """An archive as a source of blocks. It is asked before any peer."""

    @property
    def is_open(self) -> bool: ...

    @property
    def max_read_ahead_bytes(self) -> int: ...

    async def supply(self, missing: MissingBlock) -> bool: ...

    async def read(self, names: Iterable[Bguid]) -> dict[Bguid, bytes]: ...

    def ask_ahead(self, names: Sequence[Bguid]) -> list[Bguid]: ...

    async def mend(self, names: list[Bguid]) -> None: ...


class Fetcher(BlockRequests):
    """Fetches absent blocks, from the archive or from any peer."""

    def __init__(
        self,
        store: Store,
        ledger: Ledger,
        peers: Peers,
        backfill: HistoryBackfill,
        archive: BlockArchive,
        cache: CacheBudget | None,
        meet_holder: Callable[[], Awaitable[bool]],
    ) -> None:
        """`meet_holder` connects to a member that holds the volume, and returns whether one has answered."""
        super().__init__(store, peers)
        self._ledger, self._backfill, self._archive = ledger, backfill, archive
        self._cache, self._meet_holder = cache, meet_holder
        self.changed = Signal()
        """Fires when blocks have come by other means, and when `unmet_requests` grows."""
        self._protected: dict[object, list[Bguid]] = {}
        self._arrivals, self._absent_are_gone = 0, False
        self.lost: set[Bguid] = set()
        """The blocks that were needed, and that no member had."""
        self.unmet_requests = 0
        """How often, with updates pending, a peer has asked for blocks that could not be found for it."""
        self.drop_expired: Callable[[], Awaitable[bool]] | None = None
        """On a lazy device, this is awaited when no peer has a block. It says whether any version has gone by that."""
        self._last_excused: Bguid | None = None

    @property
    def max_read_ahead_bytes(self) -> int:
        return self._archive.max_read_ahead_bytes if self._cache is None else self._cache.limit_bytes // 8

    @property
    def has_sources(self) -> bool:
        return bool(self._peers.by_id)

    async def retrying(self, operation: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Runs an operation on the volume, fetching each block that it finds missing."""
        while True:
            try:
                return operation(*args, **kwargs)
            except MissingBlock as missing:
                await self.fetch_missing(missing)

    async def fetch_missing(self, missing: MissingBlock) -> None:
        if missing.fetch is not None and missing.fetch != self.fetch_missing:
            return await missing.fetch(missing)
        for _ in range(MAX_TIMEOUTS):
            with trio.move_on_after(self.timeout_s):
                return await self._fetch_missing(missing)
            if not self._is_flowing(each for each in self._requests.values() if missing.name in each.names):
                break
        raise Unavailable

    async def _fetch_missing(self, missing: MissingBlock) -> None:
        """An archive that is slow has half the time before peers are asked, and the rest if they lack the block."""
        with trio.move_on_after(self.timeout_s / 2 if self._peers.by_id else math.inf) as archive_wait:
            if self._archive.is_open and await self._archive.supply(missing):
                return
        try:
            await self._fetch_from_peers(missing)
        except Unavailable:
            is_supplied = archive_wait.cancelled_caught and await self._archive.supply(missing)
            if not (is_supplied or await self._may_be_unneeded(missing)):
                raise
            self.lost.discard(missing.name)

    async def _may_be_unneeded(self, missing: MissingBlock) -> bool:
        """Whether the block may be of a version that has only now been dropped here. If so, its reader tries again."""
        if self.drop_expired is None or missing.name == self._last_excused or not await self.drop_expired():
            return False
        self._last_excused = missing.name
        return True

    async def _fetch_from_peers(self, missing: MissingBlock) -> None:
        await self._await_peer()
        if isinstance(missing, MissingVersion):
            await self._backfill.fetch(missing.number)
            if self._ledger.chain.gap_holding(missing.number) is not None:
                raise Unavailable
            return
        purpose, under_way = self._reader_purpose(), self._in_flight.get(missing.name)
        again = under_way is None or under_way.purpose is not purpose
        requests = self._request([missing.name], None, purpose, again=again)
        self._request(missing.soon[:MAX_WANTED_BLOCKS], None, purpose, again=False)
        try:
            await self._complete([missing.name], requests, purpose)
        except Unavailable:
            if self._all_were_asked(purpose):
                self.lost.add(missing.name)
            raise

    async def read_from_archive(self, names: list[Bguid]) -> dict[Bguid, bytes]:
        """Returns those of the blocks that the archive can give, without storing them."""
        return await self._archive.read(names) if self._archive.is_open else {}

    def prefetch(self, names: Sequence[Bguid]) -> None:
        names = self._archive.ask_ahead(names) if self._archive.is_open else names
        if self._reader_purpose() is FetchPurpose.READER:
            for start in range(0, len(names), BATCH_BLOCKS):
                self._request(names[start : start + BATCH_BLOCKS], None, FetchPurpose.READER, again=False)

    async def relay(self, names: list[Bguid], want: WantBlocks, asker: Peer) -> None:
        """Fetches blocks for a peer, only from nearer the source, so that requests do not go round in a circle."""
        tip = self._ledger.tip.number
        holders = (peer for peer in self._ranked() if peer.held == tip or (peer.is_parent and peer is not asker))
        source = next(holders, self.upstream if self.upstream in self._peers.all() else None)
        if source is None or source is asker:
            return
        purpose = FetchPurpose.READER if want.urgent else FetchPurpose.BACKGROUND
        requests = {each for name in names if (each := self._in_flight.get(name)) and each.peer is source}
        names = [name for name in names if not self._store.has(name) and self._in_flight.get(name) not in requests]
        requests |= self._request(names, source, purpose, hops=min(want.hops, MAX_RELAYS) - 1)
        for _ in range(MAX_TIMEOUTS):
            with trio.move_on_after(RELAY_S):
                for request in requests:
                    await request.done.wait()
                return
            if not self._is_flowing(requests):
                return

    async def wait_to_retry(self) -> None:
        """Waits, after a failed fetch, for a new peer or a bundle, or for a moment with someone to ask."""
        signals = self.changed | self._ledger.changed | self._peers.changed
        firings, arrivals, asked = signals.firings, self._arrivals, set(self._peers.all())
        with trio.move_on_after(RETRY_S):
            await signals.until(lambda: not asked.issuperset(self._peers.all()) or self._arrivals != arrivals)
        await signals.until(lambda: self._peers.by_id or signals.firings != firings)

    def note_unmet(self) -> None:
        self.unmet_requests += 1
        self.changed.fire()

    def note_arrivals(self) -> None:
        """Tells waiting tasks that blocks have come by other means, such as a bundle."""
        self._arrivals += 1
        self.changed.fire()

    @contextmanager
    def protecting(self, roots: list[Bguid]) -> Iterator[None]:
        """Keeps every block below these roots from being collected or evicted meanwhile."""
        self._protected[token := object()] = roots
        try:
            yield
        finally:
            del self._protected[token]

    async def make_whole(
        self, roots: Iterable[Bguid], source: Peer | None = None, *, urgent: bool = False, may_give_up: bool = True
    ) -> None:
        """Fetches every block below the roots. It skips what is whole already, so it costs only what is new."""
        purpose = FetchPurpose.READER if urgent else FetchPurpose.BACKGROUND
        with self.protecting(wanted := list(roots)):
            await self._make_whole(wanted[::-1], source, purpose, may_give_up)
        if not all(map(self._store.has, wanted)):
            raise RootLost

    async def fetch_or_give_up(self, root: Bguid) -> None:
        """Makes a root whole. What only the absent members hold counts as damage, until one of them returns."""
        self._absent_are_gone = True
        try:
            await self.make_whole([root])
        finally:
            self._absent_are_gone = False

    def protected_roots(self) -> list[Bguid]:
        return [root for roots in self._protected.values() for root in roots]

    async def fetch_available(self, names: list[Bguid], source: Peer | None = None) -> None:
        """Fetches as many of these blocks as the archive or any peer has."""
        if self._archive.is_open:
            await self._archive.mend([name for name in names if not self._store.has(name)])
        await self._await_peer()
        for start in range(0, len(names), BATCH_BLOCKS):
            batch = [name for name in names[start : start + BATCH_BLOCKS] if not self._store.has(name)]
            with suppress(Unavailable):
                await self._complete(batch, self._request(batch, source, FetchPurpose.READER), FetchPurpose.READER)

    async def _await_peer(self) -> None:
        peers, deadline_s = self._peers, self._peers.alone_since_s + FIRST_PEER_WAIT_S
        await peers.changed.until(lambda: peers.by_id or not peers.is_connecting, deadline_s)

    async def _make_whole(
        self, stack: list[Bguid], source: Peer | None, purpose: FetchPurpose, may_give_up: bool
    ) -> None:
        store, incomplete, was_behind = self._store, set[Bguid](), self._is_behind()
        catalog, steps, tip = store.catalog, 0, self._ledger.tip
        whole = set[Bguid]()
        waiting: deque[tuple[list[Bguid], set[BlockRequest]]] = deque()
        while stack or waiting:
            batch: list[Bguid] = []
            while stack and len(batch) < BATCH_BLOCKS:
                if (name := stack.pop()) in incomplete or name in whole:
                    continue
                if name not in catalog.damaged and not catalog.has(name):
                    batch.append(name)
                elif name not in catalog.incomplete and name not in catalog.damaged:
                    if len(whole) < REMEMBERED_WHOLE:
                        whole.add(name)
                else:
                    try:
                        stack += reversed(children_of(store.read_block(name)))
                        incomplete.add(name)
                        steps += PARENT_STEPS
                    except MissingBlock:
                        batch.append(name)
                if (steps := steps + 1) >= STEPS_BETWEEN_YIELDS:
                    steps = 0
                    await trio.lowlevel.checkpoint()
            if batch:
                waiting.append((batch, self._request(batch, source, purpose, again=purpose is FetchPurpose.READER)))
            if waiting and (not stack or len(waiting) >= BATCHES_IN_FLIGHT):
                batch, requests = waiting.popleft()
                try:
                    await self._complete(batch, requests, purpose)
                except Unavailable:
                    # After a commit, a losing candidate's blocks are garbage. The caller looks again at what it needs.
                    may_be_unwanted = was_behind or self._is_behind() or tip is not self._ledger.tip
                    if may_be_unwanted or not self._give_up_on(batch, purpose, may_give_up):
                        raise
                    batch = list(filter(store.has, batch))
                stack += reversed(batch)
        store.mark_whole(incomplete)

    async def fetch_nodes(self, names: list[Bguid], *, urgent: bool) -> None:
        """Fetches these blocks of a tree, and nothing below them."""
        can_wait = not urgent and self._has_room(FetchPurpose.BACKGROUND)
        purpose = FetchPurpose.BACKGROUND if can_wait else FetchPurpose.VIEW
        absent = [name for name in names if not self._store.has(name)]
        batches = [absent[start : start + MAX_WANTED_BLOCKS] for start in range(0, len(absent), MAX_WANTED_BLOCKS)]
        for start in range(0, len(batches), BATCHES_IN_FLIGHT):
            group = batches[start : start + BATCHES_IN_FLIGHT]
            for batch, requests in [(batch, self._request(batch, None, purpose, again=urgent)) for batch in group]:
                await self._complete(batch, requests, purpose)

    def _give_up_on(self, names: list[Bguid], purpose: FetchPurpose, is_allowed: bool) -> bool:
        """Marks what no member has as damage, to be healed later. Waiting for it would stop every later commit."""
        catalog = self._store.catalog
        absent = [name for name in names if not catalog.has(name) and name not in catalog.damaged]
        if purpose is not FetchPurpose.BACKGROUND or (absent and not (is_allowed and self._all_were_asked(purpose))):
            return False
        for name in absent:
            catalog.note_damaged(name)
        return True

    def _is_behind(self) -> bool:
        """Whether a peer has newer versions. If so, a block that nobody has may have been collected, not lost."""
        return any(peer.tip > self._ledger.tip.number for peer in self._peers.all())

    def _all_were_asked(self, purpose: FetchPurpose) -> bool:
        return (self._peers.are_all_connected or self._absent_are_gone) and self._has_room(purpose)

    def _reader_purpose(self) -> FetchPurpose:
        has_room = self._store.space.spare_for_others_bytes > 0 and not (self._cache and self._cache.is_overdrawn)
        return FetchPurpose.READER if has_room else FetchPurpose.MEMORY_ONLY

    async def _meet_someone_new(self) -> bool:
        """Calls the nearest holder, and failing that every member in reach. Returns whether one more has answered."""
        peers, known = self._peers, set(self._peers.all())
        if peers.routes.keys() == peers.by_id.keys():
            return False
        if await self._meet_holder():
            return True
        peers.call_all()
        deadline_s = peers.calls_all_until_s - EXTRA_CALLS_S + FIRST_PEER_WAIT_S
        return await peers.changed.until(lambda: not known.issuperset(peers.all()), deadline_s)

    async def _complete(self, names: list[Bguid], requests: set[BlockRequest], purpose: FetchPurpose) -> None:
        """Waits for the requests, then asks each other peer for what has not come."""
        asked: set[Peer] = set()
        unanswered: list[BlockRequest] = []
        patience_s = BACKGROUND_PATIENCE_S if purpose is FetchPurpose.BACKGROUND else URGENT_PATIENCE_S
        while True:
            for request in requests:
                await self._wait_for(request, names, patience_s)
                unanswered.append(request)
            names = [name for name in names if not self._store.is_here(name)]
            if not names or (purpose is FetchPurpose.MEMORY_ONLY and all(map(self._store.borrowed.get, names))):
                return
            if not self._has_room(purpose):
                raise Unavailable
            # A block that came, and was evicted before its turn, is asked for again.
            asked |= {each.peer for each in requests if (each.names - each.delivered).issuperset(names)}
            peer = next((peer for peer in self._ranked() if peer not in asked), None)
            if peer is not None:
                requests = self._request(names, peer, purpose)
            elif requests := {request for request in unanswered if not request.done.is_set()}:
                # The peer is slow, dead or withholding. The others are asked again, as they may have it by now.
                unanswered, asked = [], {request.peer for request in requests}
            elif not await self._meet_someone_new():
                raise Unavailable
