"""Asks a neighbour to hold a replica for a time, and answers those who ask this device."""

import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from itertools import count

import trio

from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.errors import OceanError
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import HoldReply, HoldRequest, HoldVerdict
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import Task
from oceanfs.transfer.replicator import Replicator

CONNECT_WAIT_S, CATCH_UP_S = 10, 30
MAX_WAITING_HOLDS = 64
MAX_HOLD_S = 366 * 86_400

_REFUSALS = {
    HoldVerdict.UNKNOWN: "{} does not have that path yet; run `oceanfs-ctl sync`, then ask again.",
    HoldVerdict.TOO_LARGE: "{} has no room for that; ask for less, or raise `config hold_size` there.",
    HoldVerdict.TOO_MANY: "{} holds too many paths for this device; end some with `oceanfs-ctl unhold`.",
}


@dataclass(frozen=True, slots=True)
class HoldRecord:
    """One hold, as either side records it. A hold is a subtree that one device keeps for another for a time."""

    device: DeviceId
    """The other side: the holder in the asker's record, and the asker in the holder's."""
    top: int
    since_s: int
    duration_s: int

    @property
    def left_s(self) -> float:
        """The time left, by the wall clock, since a hold outlasts a restart."""
        return min(self.since_s + self.duration_s - time.time(), self.duration_s)


def now_s() -> int:
    return max(math.ceil(time.time()), 0)


def without(holds: tuple[HoldRecord, ...], device: DeviceId, top: int) -> tuple[HoldRecord, ...]:
    return tuple(each for each in holds if (each.device, each.top) != (device, top))


class RemoteHolds:
    """Asks other devices to hold subtrees for this one, and remembers what they have granted."""

    def __init__(self, store: Store, ledger: Ledger, peers: Peers) -> None:
        self._store, self._ledger, self._peers = store, ledger, peers
        self.changed = Signal()
        self._table = Table(store, "held-by", tuple[HoldRecord, ...])
        self._granted = self._table.get() or ()
        self._numbers = count()
        self._asking: dict[int, DeviceId] = {}
        self._answers: dict[int, HoldReply] = {}

    def granted(self) -> tuple[HoldRecord, ...]:
        """Returns the holds that others now keep for this device."""
        return tuple(each for each in self._granted if each.left_s > 0 and each.device in self._ledger.roster)

    def wanted(self) -> set[DeviceId]:
        """Returns the members to stay connected to, so that a holder can be read from as soon as the others go."""
        return {*self._asking.values(), *(each.device for each in self.granted())}

    async def ask(self, device: DeviceId, top: int, duration_s: int) -> HoldReply:
        """Asks for a hold, and returns once the holder has all that it can get. Raises OceanError if it refuses."""
        since_s, answer = now_s(), await self._exchange(device, top, duration_s)
        if answer.verdict in _REFUSALS:
            raise OceanError(_REFUSALS[answer.verdict].format(self._ledger.roster.name_of(device)))
        record = HoldRecord(device, top, since_s, min(answer.duration_s, duration_s))
        self._save((*without(self.granted(), device, top), record))
        await self._store.sync()
        return answer

    async def end(self, device: DeviceId, tops: list[int]) -> None:
        for top in tops:
            await self._exchange(device, top, 0)
            self._save(without(self.granted(), device, top))
        await self._store.sync()

    def take(self, peer: Peer, answer: HoldReply) -> None:
        if self._asking.get(answer.request) == peer.id:
            self._answers[answer.request] = answer
            self.changed.fire()

    async def _exchange(self, device: DeviceId, top: int, duration_s: int) -> HoldReply:
        peers, signals, name = self._peers, self.changed | self._peers.changed, self._ledger.roster.name_of(device)
        hold = HoldRequest(next(self._numbers), top, self._ledger.tip.number, duration_s)
        self._asking[hold.request] = device
        self.changed.fire()
        try:
            with trio.move_on_after(CONNECT_WAIT_S):
                await signals.until(lambda: device in peers.by_id or not peers.is_connecting)
            while (peer := peers.by_id.get(device)) is not None:
                peer.post(hold)
                while peer in peers.all():
                    if hold.request in self._answers:
                        return self._answers[hold.request]
                    await signals.wait()
            advice = "see `oceanfs-ctl status`" if hold.duration_s else "it lets go by itself when the time is up"
            raise OceanError(f"This device cannot connect to {name}; {advice}.")
        finally:
            del self._asking[hold.request]
            self._answers.pop(hold.request, None)
            self.changed.fire()

    def _save(self, holds: tuple[HoldRecord, ...]) -> None:
        self._store.write([self._table.put(b"", holds)])
        self._granted = holds
        self.changed.fire()


class HoldProtocol(PeerProtocol):
    """Answers a peer's requests to hold a replica, in order, and takes the answers to this device's own."""

    def __init__(
        self,
        peer: Peer,
        store: Store,
        replicator: Replicator,
        holds: RemoteHolds,
        host: Callable[[DeviceId, HoldRequest], Awaitable[HoldReply]] | None,
    ) -> None:
        """`host` decides each request on a lazy device. A full device has none, since it holds everything anyway."""
        self._peer, self._store, self._replicator, self._holds, self._host = peer, store, replicator, holds, host
        self._queue, self._requests = trio.open_memory_channel[HoldRequest](MAX_WAITING_HOLDS)

    def handlers(self) -> Handlers:
        return {HoldRequest: self._take, HoldReply: partial(self._holds.take, self._peer)}

    def tasks(self) -> list[Task]:
        return [self._answer_requests]

    def _take(self, hold: HoldRequest) -> None:
        try:
            self._queue.send_nowait(hold)
        except trio.WouldBlock:
            self._peer.post(HoldReply(hold.request, HoldVerdict.TOO_MANY))

    async def _answer_requests(self) -> None:
        async for hold in self._requests:
            self._peer.post(await self._answer(hold))

    async def _answer(self, hold: HoldRequest) -> HoldReply:
        replicator, due_s, is_ending = self._replicator, trio.current_time() + CATCH_UP_S, not hold.duration_s
        is_here = await replicator.changed.until(lambda: is_ending or replicator.whole_versions > hold.version, due_s)
        reply = HoldReply(hold.request, HoldVerdict.HELD if is_here else HoldVerdict.FETCHING, hold.duration_s)
        if self._host is not None:
            reply = await self._host(self._peer.id, hold)
        await self._store.sync()
        return reply
