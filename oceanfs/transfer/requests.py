"""Tracks the requests for blocks that are open with peers, and stores their answers."""

import enum
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count

import trio

from oceanfs.blocks.names import Bguid, name_for
from oceanfs.blocks.store import Store
from oceanfs.encoding.shapes import Malformed
from oceanfs.net.messages import Blocks, WantBlocks
from oceanfs.peers.peers import Peer, Peers
from oceanfs.runtime.signal import Signal

MAX_RELAYS = 32
FLOWING_S = 10
"""Data counts as flowing if some has come within this time."""


class FetchPurpose(enum.Enum):
    """Why blocks are fetched, which decides how urgent they are and whether a nearly full disk takes them."""

    BACKGROUND = enum.auto()
    READER = enum.auto()
    MEMORY_ONLY = enum.auto()
    """A program is reading and the disk has no room, so the blocks are only kept in memory for a while."""
    VIEW = enum.auto()
    """The blocks are a version's tree. A full disk still takes these, or it could never move past what filled it."""


@dataclass(slots=True, eq=False)
class BlockRequest:
    """One open request to one peer."""

    peer: Peer
    purpose: FetchPurpose
    names: set[Bguid]
    delivered: set[Bguid] = field(default_factory=set)
    progress: Signal = field(default_factory=Signal)
    done: trio.Event = field(default_factory=trio.Event)
    since_s: float = field(default_factory=trio.current_time)


class BlockRequests:
    """Sends requests for blocks, and checks and stores the answers. `Fetcher` adds whom to ask, and when."""

    def __init__(self, store: Store, peers: Peers) -> None:
        self.requested = Signal()
        """Fires when a request is sent."""
        self._store, self._peers = store, peers
        self._numbers = count()
        self._requests: dict[int, BlockRequest] = {}
        self._in_flight: dict[Bguid, BlockRequest] = {}
        self._answered_s: dict[Peer, float] = {}
        self._delivered_s: dict[Peer, float] = {}
        self.upstream: Peer | None = None
        """The peer that brought the newest commit, and so has its blocks or is nearer to them."""
        self.timeout_s = 30.0
        """How long a program waits for a block while nothing comes. The kernel cannot interrupt a request."""

    def configure(self, timeout_s: float) -> None:
        self.timeout_s = timeout_s

    def receive(self, peer: Peer, answer: Blocks) -> None:
        request = self._requests.get(answer.request)
        if request is None or request.peer is not peer:
            raise Malformed("Blocks came that were not asked for.")
        self._answered_s[peer] = trio.current_time()
        if answer.blocks:
            self._delivered_s[peer] = self._answered_s[peer]
        blocks = {name_for(stored): stored for stored in answer.blocks}
        if not request.names.issuperset(blocks):
            raise Malformed("A block does not match the name that it was asked for by.")
        self._keep(blocks, request.purpose)
        request.delivered.update(blocks)
        request.progress.fire()
        if answer.is_last:
            self._finish(answer.request)

    @property
    def has_requests(self) -> bool:
        return bool(self._requests)

    def ignored_for_s(self, peer: Peer) -> float:
        """Returns how long the peer has had a request and answered none, with no large frame in the way."""
        since_s = min((each.since_s for each in self._requests.values() if each.peer is peer), default=math.inf)
        return trio.current_time() - max(since_s, self._answered_s.get(peer, since_s), peer.channel.last_bulk_s)

    def forget(self, peer: Peer) -> None:
        self._answered_s.pop(peer, None)
        self._delivered_s.pop(peer, None)
        for number in [number for number, request in self._requests.items() if request.peer is peer]:
            self._finish(number)

    def _request(
        self,
        names: Sequence[Bguid],
        peer: Peer | None,
        purpose: FetchPurpose,
        *,
        again: bool = True,
        hops: int = MAX_RELAYS,
    ) -> set[BlockRequest]:
        """Asks a peer for the blocks. Without `again`, it leaves out those that somebody has been asked for."""
        requests = set() if again else {self._in_flight[name] for name in names if name in self._in_flight}
        names = [name for name in dict.fromkeys(names) if again or name not in self._in_flight]
        if peer is None or peer not in self._peers.all():
            peer = next(iter(self._ranked()), None)
        if names and peer is not None and self._has_room(purpose):
            number, request = next(self._numbers), BlockRequest(peer, purpose, set(names))
            self._requests[number] = request
            self._in_flight |= dict.fromkeys(names, request)
            peer.post(WantBlocks(number, tuple(names), purpose is not FetchPurpose.BACKGROUND, hops))
            requests.add(request)
            self.requested.fire()
        return requests

    async def _wait_for(self, request: BlockRequest, names: list[Bguid], patience_s: float) -> None:
        """Waits only for `names`, since on a slow link the rest of a read-ahead may take too long for a program."""
        peer, stream = request.peer, request.peer.channel.stream
        while True:
            delivered_s, held_back_s = self._delivered_s.get(peer), stream.held_back_s
            with trio.move_on_after(patience_s):
                await request.progress.until(lambda: request.done.is_set() or request.delivered.issuperset(names))
                return
            is_held_back = stream.held_back_s - held_back_s > patience_s / 2  # another peer would only share the limit
            if self._delivered_s.get(peer) == delivered_s and not is_held_back:
                return

    @property
    def last_data_s(self) -> float:
        """The time at which any peer last sent blocks, or part of one."""
        return max(map(self._last_data_from, self._peers.all()), default=-math.inf)

    def _last_data_from(self, peer: Peer) -> float:
        return max(self._delivered_s.get(peer, -math.inf), peer.channel.last_bulk_s)

    def _is_flowing(self, requests: Iterable[BlockRequest]) -> bool:
        """Whether data is still coming from the peer of any of these requests, if slowly under a bandwidth limit."""
        since_s = trio.current_time() - min(self.timeout_s / 2, FLOWING_S)
        return any(self._last_data_from(each.peer) > since_s for each in requests)

    def _ranked(self) -> list[Peer]:
        def merit(peer: Peer) -> tuple[bool, int, bool, float]:
            held = -1 if peer.held is None else peer.held
            return peer.is_parent, held, peer is self.upstream, peer.channel.stream.last_heard_s

        return sorted(self._peers.all(), key=merit)[::-1]

    def _has_room(self, purpose: FetchPurpose) -> bool:
        space = self._store.space
        if purpose is FetchPurpose.MEMORY_ONLY:
            return True
        return space.has_room_for_trees if purpose is FetchPurpose.VIEW else space.has_room_for_others

    def _keep(self, blocks: dict[Bguid, bytes], purpose: FetchPurpose) -> None:
        store = self._store
        if purpose is not FetchPurpose.MEMORY_ONLY and store.space.spare_for_others_bytes > sum(
            map(len, blocks.values())
        ):
            store.add_blocks(blocks)
            return
        for name, stored in blocks.items():
            if purpose is not FetchPurpose.MEMORY_ONLY and self._has_room(purpose):
                store.add_block(name, stored)
            elif purpose is not FetchPurpose.BACKGROUND:
                store.borrowed.put(name, stored, len(stored))

    def _finish(self, number: int) -> None:
        request = self._requests.pop(number)
        for name in request.names:
            if self._in_flight.get(name) is request:
                del self._in_flight[name]
        request.done.set()
        request.progress.fire()
