"""One device's part in locking, by permissions between pairs of devices, so that there is no coordinator to elect.

A device may grant a lock once every other in reach has promised not to grant a conflicting one without asking. When it
is asked in turn, it gives up the promises that conflict and makes one of its own, unless a program here holds such a
lock. A promise lasts until then, so taking a lock again costs no message. Of two requests that cross, the earlier by
logical clock goes first. This is Ricart and Agrawala's algorithm, with the retention of Carvalho and Roucairol.

Messages may be lost, repeated or reordered. Two devices still never have conflicting promises from each other, because
a device takes a promise only if it has made no conflicting one since it asked.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from oceanfs.encoding.shapes import MAX_INTEGER
from oceanfs.history.vector import Vector
from oceanfs.keys.identity import DeviceId
from oceanfs.locking.members import MAX_UNANSWERED, REPEAT_S, LockPeer, LockPeers
from oceanfs.locking.messages import Answer, Ask, Intent, Lock, LockMessage, Void, Voided
from oceanfs.locking.promises import PromisedRegions
from oceanfs.locking.ranges import Region

LOST_HOLDER_S = 5.0
"""A request that was waiting for a holder goes on waiting this long after last hearing from it, if it is left out."""
MAX_QUEUED_ASKS = 10_000
"""Further asks are only told to wait, and find room when they are repeated."""


class Outgoing(NamedTuple):
    """A message to send. If it `hands_over` a region, the answer must first be given what was written under it."""

    to: DeviceId
    message: LockMessage
    hands_over: Region | None = None


@dataclass(eq=False, slots=True)
class LockRequest:
    """A program's wish for a lock, from the call until it is granted or given up."""

    region: Region
    intent: Intent
    local_conflict: Callable[[], Region | None]
    """Finds a lock in the way that another program on this device holds."""
    is_local: bool = False
    """Whether the file means nothing to other devices, which are then not asked."""
    stamp: int = 0
    is_ready: bool = False
    """Whether it may be granted, once this device shows the writes that came with the promises."""
    conflicts: list[Lock] = field(default_factory=list)
    asks: dict[DeviceId, Ask] = field(default_factory=dict)
    crossed: set[int] = field(default_factory=set)
    """The numbers of the asks whose promise cannot be taken, since this device has made a conflicting one since."""
    refusals: dict[DeviceId, tuple[Lock, float]] = field(default_factory=dict)
    """The lock that each device last named, and when it did."""
    informed_by: set[DeviceId] = field(default_factory=set)
    """The devices that have answered a request to READ, which needs no promise."""


@dataclass(slots=True)
class _QueuedAsk:
    ask: Ask
    heard_s: float
    answer: Answer | None = None


class LockNode:
    """Takes requests and messages. After any of them, or a change in the locks held here, call `advance`."""

    def __init__(self, own_id: DeviceId, first_number: int, held: Callable[[Region], Region | None]) -> None:
        """`held` finds a lock here that conflicts with another device's. `first_number` must differ in each run."""
        self._own_id, self._held, self._numbers = own_id, held, count(first_number)
        self.members = LockPeers()
        self._clock = 0
        self._requests: dict[int, LockRequest] = {}
        """By stamp, the earliest first."""
        self._queue: dict[tuple[int, DeviceId], _QueuedAsk] = {}
        self._outgoing: list[Outgoing] = []
        self._repeat_s = math.inf

    @property
    def is_idle(self) -> bool:
        """Whether nobody here or elsewhere is waiting for this device."""
        return not (self._requests or self._queue)

    def awaited(self) -> set[DeviceId]:
        return {device for request in self._requests.values() for device in request.asks}

    def region_of(self, stamp: int) -> Region | None:
        """Returns what a request of this device's is for, unless it has ended."""
        return self._requests[stamp].region if stamp in self._requests else None

    def is_promised(self, region: Region) -> bool:
        return all(member.promises.cover(region) for member in self.members.included.values())

    def unseen(self, region: Region) -> Vector:
        """Returns what this device must show before it grants a lock on the region."""
        writes = Vector()
        for member in self.members.included.values():
            for each in member.promises.unseen(region):
                writes = writes.joined(each)
        return writes

    def note_shown(self, region: Region, shown: Vector) -> None:
        for member in self.members.included.values():
            member.promises.note_shown(region, shown)

    def begin(self, request: LockRequest) -> None:
        request.stamp = self._clock = self._clock + 1
        self._requests[request.stamp] = request

    def redirect(self, request: LockRequest, region: Region) -> None:
        """Has a request, which keeps its place, go by the keys that its file now has."""
        request.region, request.is_ready = region, False
        request.asks, request.refusals, request.informed_by = {}, {}, set()

    def end(self, request: LockRequest) -> None:
        del self._requests[request.stamp]

    def distrust(self, device: DeviceId) -> None:
        """Forgets a device's promises, and any that are on their way, since it may have left this one out."""
        self.members.known[device].promises = PromisedRegions()
        for request in self._requests.values():
            request.asks.pop(device, None)

    def hear(self, sender: DeviceId, message: LockMessage, now_s: float) -> None:
        self._clock = max(self._clock, min(message.clock, MAX_INTEGER // 2))
        self.members.note_alive(sender)
        member = self.members.known[sender]
        match message.body:
            case Ask(stamp, number) as ask:
                if len(self._queue) < MAX_QUEUED_ASKS or (stamp, sender) in self._queue:
                    self._queue[stamp, sender] = _QueuedAsk(ask, now_s)
                else:
                    self._send(sender, Answer(stamp, number))
            case Answer(stamp) as answer if stamp in self._requests:
                self._take_answer(self._requests[stamp], member, answer, now_s)
            case Void(number):
                self.distrust(sender)
                self._send(sender, Voided(number))
            case Voided(number) if number == member.void_number:
                member.must_void, member.void_number = False, None

    def advance(self, now_s: float) -> tuple[list[Outgoing], float]:
        """Returns the messages to send, and the time at which to call again if nothing happens before."""
        if now_s >= self._repeat_s:
            self._repeat()
        self.members.leave_out_overdue(now_s)
        for member in (to_void := self.members.to_void()):
            if member.void_number is None:
                member.void_number = next(self._numbers)
                self._send(member.id, Void(member.void_number))
        for request in self._requests.values():
            self._find_conflicts(request, now_s)
        for (_, asker), queued in sorted(self._queue.items()):
            self._answer(asker, queued, now_s)
        self._pursue_requests()
        if self.is_idle and not to_void:
            self._repeat_s = math.inf
        elif self._repeat_s == math.inf:
            self._repeat_s = now_s + REPEAT_S
        outgoing, self._outgoing = self._outgoing, []
        return outgoing, min(self._repeat_s, self.members.next_overdue_s())

    def _repeat(self) -> None:
        self._repeat_s = math.inf
        for device in self.awaited():
            self.members.known[device].unanswered += 1
        for request in self._requests.values():
            for device, ask in request.asks.items():
                self._send(device, ask)
        for member in self.members.to_void():
            if member.void_number is not None:
                self._send(member.id, Void(member.void_number))

    def _take_answer(self, request: LockRequest, member: LockPeer, answer: Answer, now_s: float) -> None:
        ask = request.asks.get(member.id)
        if ask is None or ask.number != answer.number:
            return
        member.promises.note_writes(ask.region, answer.writes)
        request.refusals.pop(member.id, None)
        if not (answer.is_promised or answer.conflict):
            return
        if answer.is_promised and ask.number not in request.crossed:
            member.promises.add(ask.region)
        if request.intent is Intent.READ:
            request.informed_by.add(member.id)
        elif answer.conflict is not None:
            request.refusals[member.id] = answer.conflict, now_s
        if answer.is_promised or member.id in request.informed_by or ask.number in request.crossed:
            del request.asks[member.id]
            request.crossed.discard(ask.number)

    def _find_conflicts(self, request: LockRequest, now_s: float) -> None:
        included = self.members.included
        request.asks = {
            each: ask for each, ask in request.asks.items() if each in included and included[each].is_in_reach
        }
        for device, (_, heard_s) in list(request.refusals.items()):
            if device not in included and now_s >= heard_s + LOST_HOLDER_S:
                del request.refusals[device]
        request.conflicts = [Lock(self._own_id, local)] if (local := request.local_conflict()) else []
        request.conflicts += [lock for lock, _ in request.refusals.values()]

    def _answer(self, asker: DeviceId, queued: _QueuedAsk, now_s: float) -> None:
        """Answers an ask if the answer has changed, and drops it from the queue once that is final."""
        ask = queued.ask
        if asker not in self.members.included or now_s >= queued.heard_s + MAX_UNANSWERED * REPEAT_S:
            del self._queue[ask.stamp, asker]
            return
        answer = self._decide(asker, ask)
        if answer.is_promised:
            self._promise(self.members.known[asker], ask.region)
        is_final = answer.is_promised or (answer.conflict is not None and ask.intent is not Intent.WAIT)
        if is_final:
            del self._queue[ask.stamp, asker]
        if answer.is_promised or (is_final and ask.intent is Intent.READ):
            # A hand-over takes time. Meanwhile the asker must know that this device lives, and is no longer in its way.
            self._send(asker, Answer(ask.stamp, ask.number))
            self._send(asker, answer, ask.region)
        elif answer != queued.answer:
            queued.answer = answer
            self._send(asker, answer)

    def _decide(self, asker: DeviceId, ask: Ask) -> Answer:
        if (held := self._held(ask.region)) is not None:
            return Answer(ask.stamp, ask.number, conflict=Lock(self._own_id, held))
        for rival in self._rivals(asker, ask):
            if not rival.conflicts:
                in_the_way = Lock(self._own_id, rival.region) if ask.intent is Intent.READ else None
                return Answer(ask.stamp, ask.number, conflict=in_the_way)
            # A waiter keeps its turn only against those that must wait for the same lock, so it adds no deadlock.
            for lock in rival.conflicts:
                if lock.holder != asker and lock.region.conflicts_with(ask.region):
                    return Answer(ask.stamp, ask.number, conflict=lock)
        return Answer(ask.stamp, ask.number, is_promised=True)

    def _rivals(self, asker: DeviceId, ask: Ask) -> Iterator[LockRequest]:
        """Yields the requests here that go before an ask."""
        for request in self._requests.values():
            is_first = request.is_ready or (request.stamp, self._own_id) < (ask.stamp, asker)
            if is_first and request.intent is not Intent.READ and request.region.conflicts_with(ask.region):
                yield request

    def _promise(self, member: LockPeer, region: Region) -> None:
        member.promises.make_way_for(region)
        for request in self._requests.values():
            if member.id in request.asks and request.region.conflicts_with(region):
                request.crossed.add(request.asks[member.id].number)

    def _pursue_requests(self) -> None:
        """Asks for the promises that are missing. A request that is blocked asks only those that block it."""
        unblocked: list[Region] = []
        for request in self._requests.values():
            lacking = [] if request.is_local else self._lacking(request)
            for member in lacking:
                is_useful = not request.conflicts or member.id in request.refusals
                if is_useful and member.is_in_reach and member.id not in request.asks:
                    ask = Ask(request.stamp, next(self._numbers), request.region, request.intent)
                    request.asks[member.id] = ask
                    self._send(member.id, ask)
            request.is_ready = not (lacking or request.conflicts)
            if not request.conflicts and request.intent is not Intent.READ:
                request.is_ready &= not any(map(request.region.conflicts_with, unblocked))
                unblocked.append(request.region)

    def _lacking(self, request: LockRequest) -> list[LockPeer]:
        uninformed = (each for each in self.members.included.values() if each.id not in request.informed_by)
        return [each for each in uninformed if each.id in request.refusals or not each.promises.cover(request.region)]

    def _send(self, to: DeviceId, body: Ask | Answer | Void | Voided, hands_over: Region | None = None) -> None:
        self._outgoing.append(Outgoing(to, LockMessage(self._clock, body), hands_over))
