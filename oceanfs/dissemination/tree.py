"""One device's place in the dissemination tree. The voters are its roots.

A rooted device is always deeper than its parent, and only rooted devices take children, so there is no cycle. It may
move at any time to a place that is no deeper. An orphan may go deeper, and takes its subtree along; but first it has
each of its descendants confirm that it is no longer rooted, so that none of them can become its ancestor.

Events go in through the methods, and `advance` acts on them. Messages between two devices must arrive in order.
"""

import math
from collections import Counter
from dataclasses import dataclass

from oceanfs.dissemination.choosing import DEPTH_COST_S, MAX_DEPTH, Choosing, Seat, Surroundings
from oceanfs.dissemination.lease import Lease, Terms
from oceanfs.dissemination.messages import Attach, Detach, Frozen, Placed, Refused, TreeMessage
from oceanfs.keys.identity import DeviceId

FAN_OUT, VOTER_FAN_OUT = 4, 2
ANSWER_S, CALL_S = 2.0, 5.0
STAGGER_S, MAX_CALLS = 0.2, 4
"""A second choice is called too when the first takes that long to answer, so the nearer tends to win."""
FREEZE_S = 1.0
ADRIFT_S = 4.0
"""How long to stay under a parent that has no way to a voter."""
REFUSED_S, UNREACHABLE_S, DISTRUSTED_S = 1.0, 2.0, 60.0
"""How long a device is not asked again. Each failure to reach it doubles the second, up to the third."""


@dataclass(frozen=True, slots=True)
class _Asking:
    device: DeviceId
    number: int
    since_s: float
    deepest: int
    terms: Terms


@dataclass(slots=True)
class _Tenancy:
    parent: DeviceId
    number: int
    terms: Terms
    since_s: float
    received_bytes: int = 0
    owed: int | None = None
    """The serial to confirm, once this subtree is frozen."""


class Node:
    def __init__(self, own_id: DeviceId, surroundings: Surroundings) -> None:
        self._own_id, self._choosing = own_id, Choosing(own_id, surroundings)
        self.is_voter, self.terms = False, Terms()
        self.fan_out: int | None = None
        """None for the default."""
        self.path: tuple[DeviceId, ...] = ()
        """Its ancestors, a voter first. An orphan keeps the last that it had."""
        self.is_rooted = False
        self.children: dict[DeviceId, Lease] = {}
        self.calls: dict[DeviceId, float] = {}
        """Whom to connect to, and since when."""
        self._tenancy: _Tenancy | None = None
        self._asking: _Asking | None = None
        self._connected: set[DeviceId] = set()
        self._failures: Counter[DeviceId] = Counter()
        self._outbox: list[tuple[DeviceId, TreeMessage]] = []
        self._numbers = self._serial = 0
        self._unrooted_since_s = self._improve_until_s = -math.inf

    @property
    def parent(self) -> DeviceId | None:
        return None if self._tenancy is None else self._tenancy.parent

    @property
    def seat(self) -> Seat:
        return Seat(self.parent, len(self.path) if self.is_rooted else None, self._has_room())

    @property
    def wanted(self) -> set[DeviceId]:
        """The devices to be connected to."""
        asked = None if self._asking is None else self._asking.device
        return {*self.children, *self.calls, *filter(None, (self.parent, asked))}

    def connected(self, device: DeviceId) -> None:
        self._connected.add(device)
        del self._failures[device]

    def disconnected(self, device: DeviceId, now_s: float) -> None:
        """Also for a call that failed."""
        if device in self.calls or device == self.parent:
            self._choosing.avoid(device, now_s + min(UNREACHABLE_S * 2 ** self._failures[device], DISTRUSTED_S))
            self._failures[device] = min(self._failures[device] + 1, 8)
        self._connected.discard(device)
        self.calls.pop(device, None)
        self.children.pop(device, None)
        if self._asking is not None and self._asking.device == device:
            self._asking = None
        if device == self.parent:
            self._orphan(now_s)

    def distrust(self, device: DeviceId, now_s: float) -> None:
        """It has lied, or kept something back."""
        self._choosing.avoid(device, now_s + DISTRUSTED_S)
        if device == self.parent:
            self._leave_parent()
            self._orphan(now_s)

    def received(self, size_bytes: int) -> bool:
        """Counts blocks that the parent pushed. Returns whether the lease should now be renewed."""
        if self._tenancy is not None:
            self._tenancy.received_bytes += size_bytes
        return self._tenancy is not None and 2 * self._tenancy.received_bytes >= self._tenancy.terms.size_bytes

    def leave(self, now_s: float) -> list[tuple[DeviceId, TreeMessage]]:
        """Returns the farewells."""
        for child in list(self.children):
            self._dismiss(child)
        self._leave_parent()
        self._orphan(now_s)
        self._stop_asking()
        return self._drain()

    def hear(self, sender: DeviceId, message: TreeMessage, now_s: float) -> None:
        lease, tenancy, asking = self.children.get(sender), self._tenancy, self._asking
        match message:
            case Attach():
                self._consider(sender, message, now_s)
            case Detach(number) if lease is not None and lease.number == number:
                del self.children[sender]
            case Frozen(serial) if lease is not None and serial == self._serial:
                lease.is_frozen = True
            case Placed(number) | Refused(number) if asking and (asking.device, asking.number) == (sender, number):
                self._take_answer(asking, message, now_s)
            case Placed(number) if tenancy and (tenancy.parent, tenancy.number) == (sender, number):
                self._follow(tenancy, message, now_s)
            case Refused(number) if tenancy and (tenancy.parent, tenancy.number) == (sender, number):
                self._choosing.avoid(sender, now_s + UNREACHABLE_S)
                self._orphan(now_s)
            case Placed(number):
                self._outbox.append((sender, Detach(number)))

    def advance(self, now_s: float) -> tuple[list[tuple[DeviceId, TreeMessage]], float]:
        """Returns what to send, and when to be called again."""
        if self.is_voter and (self.path or not self.is_rooted):
            self._leave_parent()
            self._stop_asking()
            self._move_to((), now_s, is_rooted=True)
        elif not self.is_voter and self.is_rooted and self._tenancy is None:
            self._orphan(now_s)
        wake_s = min(self._tend_children(now_s), self._tend_tenancy(now_s), self._seek(now_s))
        return self._drain(), wake_s

    def _capacity(self) -> int:
        if not (self.is_voter or self.terms.can_feed_others) or len(self.path) >= MAX_DEPTH:
            return 0
        return (VOTER_FAN_OUT if self.is_voter else FAN_OUT) if self.fan_out is None else self.fan_out

    def _has_room(self) -> bool:
        return self.is_rooted and len(self.children) < self._capacity()

    def _consider(self, sender: DeviceId, request: Attach, now_s: float) -> None:
        known, terms = self.children.get(sender), request.terms
        if known is not None and known.number == request.number:
            known.terms, known.until_s, known.left_bytes = terms, now_s + terms.duration_s, terms.size_bytes
            return
        self.children.pop(sender, None)
        if self._has_room() and len(self.path) < request.deepest and sender not in self.path:
            self.children[sender] = Lease(request.number, terms, now_s + terms.duration_s, terms.size_bytes)
            self._tell(sender)
        else:
            self._outbox.append((sender, Refused(request.number)))

    def _tend_children(self, now_s: float) -> float:
        def deadline_s(lease: Lease) -> float:
            is_awaited = not self.is_rooted and not lease.is_frozen
            return min(lease.until_s, self._unrooted_since_s + FREEZE_S) if is_awaited else lease.until_s

        for place, (child, lease) in enumerate(list(self.children.items())):
            if place >= self._capacity() or deadline_s(lease) <= now_s:
                self._dismiss(child)
        return min(map(deadline_s, self.children.values()), default=math.inf)

    def _tell(self, child: DeviceId) -> None:
        placed = Placed(self.children[child].number, (*self.path, self._own_id), self.is_rooted, self._serial)
        self._outbox.append((child, placed))

    def _dismiss(self, child: DeviceId) -> None:
        self._outbox.append((child, Refused(self.children.pop(child).number)))

    def _move_to(self, path: tuple[DeviceId, ...], now_s: float, *, is_rooted: bool) -> None:
        if (path, is_rooted) == (self.path, self.is_rooted) or not (is_rooted or self.is_rooted):
            return
        self.path, self.is_rooted, self._serial, self._unrooted_since_s = path, is_rooted, self._serial + 1, now_s
        for child, lease in list(self.children.items()):
            lease.is_frozen = False
            (self._tell if self._capacity() else self._dismiss)(child)

    def _is_frozen(self) -> bool:
        return not self.is_rooted and all(lease.is_frozen for lease in self.children.values())

    def _follow(self, tenancy: _Tenancy, placed: Placed, now_s: float) -> None:
        is_deeper = self.is_rooted and placed.is_rooted and len(placed.path) > len(self.path)
        if self._own_id in placed.path or placed.path[-1] != tenancy.parent or is_deeper:
            self.distrust(tenancy.parent, now_s)
            return
        tenancy.owed = None if placed.is_rooted else placed.serial
        if not placed.is_rooted:
            self._stop_asking()
        self._move_to(placed.path, now_s, is_rooted=placed.is_rooted)

    def _tend_tenancy(self, now_s: float) -> float:
        if (tenancy := self._tenancy) is None:
            return math.inf
        if tenancy.owed is not None and self._is_frozen():
            self._outbox.append((tenancy.parent, Frozen(tenancy.owed)))
            tenancy.owed = None
        adrift_s = math.inf if self.is_rooted else self._unrooted_since_s + ADRIFT_S
        if adrift_s <= now_s:
            self._leave_parent()
            return math.inf
        is_due = tenancy.since_s + tenancy.terms.duration_s / 2 <= now_s
        if is_due or self.received(0) or tenancy.terms != self.terms:
            self._outbox.append((tenancy.parent, Attach(tenancy.number, self.terms, 0)))
            tenancy.terms, tenancy.since_s, tenancy.received_bytes = self.terms, now_s, 0
            if is_due:
                self._improve_until_s = now_s + CALL_S
        return min(adrift_s, tenancy.since_s + tenancy.terms.duration_s / 2)

    def _leave_parent(self) -> None:
        if self._tenancy is not None:
            self._outbox.append((self._tenancy.parent, Detach(self._tenancy.number)))
        self._tenancy = None

    def _orphan(self, now_s: float) -> None:
        self._tenancy = None
        self._move_to(self.path, now_s, is_rooted=False)

    def _seek(self, now_s: float) -> float:
        if (asking := self._asking) is not None:
            if now_s < asking.since_s + ANSWER_S:
                return asking.since_s + ANSWER_S
            self._choosing.avoid(asking.device, now_s + DISTRUSTED_S / 4)
            self._stop_asking()
        for device in [each for each, since_s in self.calls.items() if since_s + CALL_S <= now_s]:
            if device not in self._connected:
                self.disconnected(device, now_s)
        choices = self._choices(now_s)
        self.calls = {each: since_s for each, since_s in self.calls.items() if each in choices}
        wakes_s = [since_s + CALL_S for each, since_s in self.calls.items() if each not in self._connected]
        for device in choices:
            if device in self._connected:
                return self._ask(device, choices[device], now_s)
            if device not in self.calls and len(self.calls) < MAX_CALLS:
                self.calls[device] = now_s
            if now_s < (patience_s := self.calls.get(device, -math.inf) + STAGGER_S):
                return patience_s
        is_orphan = self._tenancy is None and not self.is_voter
        return min([*wakes_s, self._choosing.next_pardon_s(now_s) if is_orphan else math.inf])

    def _choices(self, now_s: float) -> dict[DeviceId, int]:
        """Parents, best first, each with the depth that may be taken under it."""
        if self._tenancy is None and not self.is_voter:
            deepest = MAX_DEPTH if self._is_frozen() else len(self.path)
            return {device: deepest for _, device in self._choosing.ranked(deepest, now_s)}
        if self._tenancy is None or not self.is_rooted or now_s >= self._improve_until_s:
            return {}
        ranked = self._choosing.ranked(len(self.path), now_s)
        return {device: len(self.path) for cost_s, device in ranked[:1] if self._is_better(device, cost_s)}

    def _is_better(self, device: DeviceId, cost_s: float) -> bool:
        if self.parent is None:
            return True
        present_s = self._choosing.cost_s(self.parent, len(self.path) - 1)
        return device != self.parent and cost_s < 0.9 * present_s - DEPTH_COST_S / 4

    def _ask(self, device: DeviceId, deepest: int, now_s: float) -> float:
        self._numbers += 1
        self._asking = _Asking(device, self._numbers, now_s, deepest, self.terms)
        self._outbox.append((device, Attach(self._numbers, self.terms, deepest)))
        return now_s + ANSWER_S

    def _stop_asking(self) -> None:
        if self._asking is not None:
            self._outbox.append((self._asking.device, Detach(self._asking.number)))
        self._asking = None

    def _take_answer(self, asking: _Asking, answer: Placed | Refused, now_s: float) -> None:
        device, deepest = asking.device, min(asking.deepest, len(self.path)) if self.is_rooted else asking.deepest
        self._choosing.note_round_trip(device, now_s - asking.since_s)
        self._improve_until_s = -math.inf
        if isinstance(answer, Refused):
            self._asking = None
        elif answer.is_rooted and len(answer.path) <= deepest and answer.path[-1] == device:
            cost_s = self._choosing.cost_s(device, len(answer.path) - 1)
            if self._own_id not in answer.path and self._is_better(device, cost_s):
                self._leave_parent()
                self._tenancy, self._asking = _Tenancy(device, asking.number, asking.terms, asking.since_s), None
                self._move_to(answer.path, now_s, is_rooted=True)
                return
        self._stop_asking()
        self._choosing.avoid(device, now_s + REFUSED_S)

    def _drain(self) -> list[tuple[DeviceId, TreeMessage]]:
        messages, self._outbox = self._outbox, []
        return messages
