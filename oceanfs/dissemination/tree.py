"""One device's place in the dissemination tree. The voters are its roots.

A rooted device is always deeper than its parent, and only rooted devices take children, so there is no cycle. It may
move at any time to a place that is no deeper. An orphan may go deeper, and takes its subtree along; but first it has
each of its descendants confirm that it is no longer rooted, so that none of them can become its ancestor.

Events go in through the methods, and `advance` acts on them. Messages between two devices must arrive in order.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

from oceanfs.dissemination.calls import CALL_S, UNREACHABLE_S, ParentCalls
from oceanfs.dissemination.chooser import DEPTH_COST_S, MAX_DEPTH, Choice, ParentChooser, PeerHints, TreePlace
from oceanfs.dissemination.lease import Lease, LeaseTerms
from oceanfs.dissemination.messages import Attach, Detach, Frozen, Placed, Refused, TreeMessage
from oceanfs.keys.identity import DeviceId

FAN_OUT, VOTER_FAN_OUT = 4, 2
ANSWER_S, FREEZE_S = 2.0, 1.0
UNROOTED_S = 2.0
"""How long to stay under a parent that has no way to a voter, for each level: a subtree should move as one."""
REFUSED_S, SILENT_S, DISTRUSTED_S = 1.0, 15.0, 60.0
"""A device that refused, was silent or lied is not asked again for this long."""

Outbox = list[tuple[DeviceId, TreeMessage]]


@dataclass(slots=True)
class _HeldLease:
    """A lease as the child sees it, from when it is asked for."""

    parent: DeviceId
    number: int
    terms: LeaseTerms
    since_s: float
    received_bytes: int = 0
    owed: int | None = None
    """The serial to confirm, once this subtree is frozen."""

    @property
    def due_s(self) -> float:
        return self.since_s + self.terms.duration_s / 2

    def is_named(self, parent: DeviceId, number: int) -> bool:
        return (self.parent, self.number) == (parent, number)


class TreeNode:
    """The state machine by which a device finds a parent and takes children."""

    def __init__(self, own_id: DeviceId, hints: PeerHints) -> None:
        self._own_id, self._chooser = own_id, ParentChooser(own_id, hints)
        self._calls = ParentCalls(self._chooser)
        self.is_voter, self.terms = False, LeaseTerms()
        self.fan_out: int | None = None
        """The most children to take, or None for the default."""
        self.path: tuple[DeviceId, ...] = ()
        """This device's ancestors, a voter first. While it is not rooted, it keeps the last path that it had."""
        self.is_rooted = False
        self.children: dict[DeviceId, Lease] = {}
        self._held: _HeldLease | None = None
        self._asking: _HeldLease | None = None
        self._outbox: Outbox = []
        self._numbers = self._serial = 0
        self._moved_s = self._improve_until_s = -math.inf

    def configure(self, fan_out: int | None) -> None:
        self.fan_out = fan_out

    @property
    def parent(self) -> DeviceId | None:
        return None if self._held is None else self._held.parent

    @property
    def place(self) -> TreePlace:
        if not self.is_rooted:
            return TreePlace(self.parent)
        has_room = len(self.children) < self._capacity()
        return TreePlace(self.parent, len(self.path), has_room, not has_room and self._leaf_child() is not None)

    @property
    def calls(self) -> Collection[DeviceId]:
        return self._calls.since_s.keys()

    @property
    def wanted(self) -> set[DeviceId]:
        """The devices to be connected to."""
        return {*self.children, *self.calls, *(each.parent for each in (self._held, self._asking) if each)}

    def connected(self, device: DeviceId) -> None:
        self._calls.connected(device)

    def disconnected(self, device: DeviceId, now_s: float) -> None:
        """Takes note that a connection has ended, or that a call has failed."""
        self._calls.disconnected(device, now_s, was_needed=device == self.parent)
        self.children.pop(device, None)
        if self._asking is not None and self._asking.parent == device:
            self._asking = None
        if device == self.parent:
            self._orphan(now_s)

    def distrust(self, device: DeviceId, now_s: float) -> None:
        """Leaves and avoids a device that has lied, or kept something back."""
        self._chooser.avoid(device, now_s + DISTRUSTED_S)
        if self._asking is not None and self._asking.parent == device:
            self._stop_asking()
        if device == self.parent:
            self._give_up(self._held)
            self._orphan(now_s)

    def received(self, size_bytes: int) -> bool:
        """Counts blocks that the parent pushed. Returns whether the lease should now be renewed."""
        if self._held is not None:
            self._held.received_bytes += size_bytes
        return self._held is not None and 2 * self._held.received_bytes > self._held.terms.size_bytes

    def leave(self, now_s: float) -> Outbox:
        """Leaves the tree, and returns the messages that tell the parent and the children so."""
        for child in list(self.children):
            self._dismiss(child)
        self._give_up(self._held)
        self._orphan(now_s)
        self._stop_asking()
        return self._drain()

    def hear(self, sender: DeviceId, message: TreeMessage, now_s: float) -> None:
        lease, held, asking = self.children.get(sender), self._held, self._asking
        match message:
            case Attach():
                self._consider(sender, message, now_s)
            case Detach(number) if lease is not None and lease.number == number:
                del self.children[sender]
            case Frozen(serial) if lease is not None and serial == self._serial:
                lease.is_frozen = True
            case Placed(number) | Refused(number) if asking and asking.is_named(sender, number):
                self._take_answer(asking, message, now_s)
            case Placed(number) if held and held.is_named(sender, number):
                self._follow(held, message, now_s)
            case Refused(number) if held and held.is_named(sender, number):
                self._chooser.avoid(sender, now_s + UNREACHABLE_S)
                self._orphan(now_s)
            case Placed(number):
                self._outbox.append((sender, Detach(number)))

    def advance(self, now_s: float) -> tuple[Outbox, float]:
        """Returns what to send, and when to be called again."""
        if self.is_voter:
            self._give_up(self._held)
            self._stop_asking()
            self._held = None
            self._move_to((), now_s)
        elif self._held is None:
            self._orphan(now_s)
        wake_s = min(self._tend_children(now_s), self._tend_held_lease(now_s), self._seek(now_s))
        return self._drain(), wake_s

    def _drain(self) -> Outbox:
        messages, self._outbox = self._outbox, []
        return messages

    # As a parent.

    def _capacity(self) -> int:
        if not (self.is_voter or self.terms.can_feed_others) or len(self.path) >= MAX_DEPTH:
            return 0
        return (VOTER_FAN_OUT if self.is_voter else FAN_OUT) if self.fan_out is None else self.fan_out

    def _leaf_child(self) -> DeviceId | None:
        return next((child for child, lease in self.children.items() if not lease.terms.can_feed_others), None)

    def _consider(self, sender: DeviceId, request: Attach, now_s: float) -> None:
        known, terms = self.children.get(sender), request.terms
        if known is not None and known.number == request.number:
            known.terms, known.until_s, known.left_bytes = terms, now_s + terms.duration_s, terms.size_bytes
            return
        self.children.pop(sender, None)
        fits = len(self.path) < request.deepest and sender not in self.path
        if fits and terms.can_feed_others and self.place.can_make_room and (leaf := self._leaf_child()):
            self._dismiss(leaf)
        if fits and self.place.has_room:
            self.children[sender] = Lease(request.number, terms, now_s + terms.duration_s, terms.size_bytes)
            self._tell(sender)
        else:
            self._outbox.append((sender, Refused(request.number)))

    def _tend_children(self, now_s: float) -> float:
        def deadline_s(lease: Lease) -> float:
            is_awaited = not self.is_rooted and not lease.is_frozen
            return min(lease.until_s, self._moved_s + FREEZE_S) if is_awaited else lease.until_s

        for place, (child, lease) in enumerate(list(self.children.items())):
            if place >= self._capacity() or deadline_s(lease) <= now_s:
                self._dismiss(child)
        return min(map(deadline_s, self.children.values()), default=math.inf)

    def _tell(self, child: DeviceId) -> None:
        placed = Placed(self.children[child].number, (*self.path, self._own_id), self.is_rooted, self._serial)
        self._outbox.append((child, placed))

    def _dismiss(self, child: DeviceId) -> None:
        self._outbox.append((child, Refused(self.children.pop(child).number)))

    # The rule that keeps out cycles.

    def _move_to(self, path: tuple[DeviceId, ...] | None, now_s: float) -> None:
        """Takes a new path, or with None stops being rooted, and tells the children."""
        if path == (self.path if self.is_rooted else None):
            return
        self.path, self.is_rooted = self.path if path is None else path, path is not None
        self._serial, self._moved_s = self._serial + 1, now_s
        for child, lease in list(self.children.items()):
            lease.is_frozen = False
            (self._tell if self._capacity() else self._dismiss)(child)

    def _is_frozen(self) -> bool:
        return not self.is_rooted and all(lease.is_frozen for lease in self.children.values())

    def _deepest(self) -> int:
        return MAX_DEPTH if self._is_frozen() else len(self.path)

    def _may_take(self, parent: DeviceId, placed: Placed) -> bool:
        return len(placed.path) <= self._deepest() and placed.path[-1] == parent and self._own_id not in placed.path

    # As a child.

    def _follow(self, held: _HeldLease, placed: Placed, now_s: float) -> None:
        if placed.is_rooted and not self._may_take(held.parent, placed):
            self.distrust(held.parent, now_s)
        else:
            held.owed = None if placed.is_rooted else placed.serial
            self._move_to(placed.path if placed.is_rooted else None, now_s)

    def _tend_held_lease(self, now_s: float) -> float:
        if (held := self._held) is None:
            return math.inf
        if (leave_at_s := math.inf if self.is_rooted else self._moved_s + UNROOTED_S * (len(self.path) + 1)) <= now_s:
            self._give_up(held)
            self._orphan(now_s)
            return math.inf
        if held.owed is not None and self._is_frozen():
            self._outbox.append((held.parent, Frozen(held.owed)))
            held.owed = None
        if held.due_s <= now_s:
            self._improve_until_s = now_s + CALL_S
        if held.due_s <= now_s or self.received(0) or held.terms != self.terms:
            self._outbox.append((held.parent, Attach(held.number, self.terms, 0)))
            held.terms, held.since_s, held.received_bytes = self.terms, now_s, 0
        return min(leave_at_s, held.due_s)

    def _give_up(self, held: _HeldLease | None) -> None:
        if held is not None:
            self._outbox.append((held.parent, Detach(held.number)))

    def _orphan(self, now_s: float) -> None:
        self._held = None
        self._move_to(None, now_s)

    # In search of a parent, or of a better one.

    def _seek(self, now_s: float) -> float:
        if self._asking is not None:
            if now_s < self._asking.since_s + ANSWER_S:
                return self._asking.since_s + ANSWER_S
            self._chooser.avoid(self._asking.parent, now_s + SILENT_S)
            self._stop_asking()
        self._calls.expire(now_s)
        choices = self._choices(now_s)
        if self.path and self._held is None:
            self._calls.hedge(choices, now_s)
        device, wake_s = self._calls.race(choices, self._deepest(), now_s)
        if device is not None:
            self._numbers += 1
            self._asking = _HeldLease(device, self._numbers, self.terms, now_s)
            self._outbox.append((device, Attach(self._numbers, self.terms, self._deepest())))
            return now_s + ANSWER_S
        return wake_s if self._held or self.is_voter else min(wake_s, self._chooser.next_retry_s(now_s))

    def _choices(self, now_s: float) -> list[Choice]:
        if self._held is None:
            may_displace = self.terms.can_feed_others and self.fan_out != 0
            return [] if self.is_voter else self._chooser.ranked(MAX_DEPTH, now_s, may_displace=may_displace)
        if self.is_rooted and now_s < self._improve_until_s:
            best = self._chooser.ranked(len(self.path), now_s)[:1]
            if best and self._is_better(best[0].device, best[0].cost_s):
                return best
        self._improve_until_s = -math.inf
        return []

    def _is_better(self, device: DeviceId, cost_s: float) -> bool:
        if self.parent is None:
            return True
        present_s = self._chooser.cost_s(self.parent, len(self.path) - 1)
        return device != self.parent and cost_s < 0.9 * present_s - DEPTH_COST_S / 4

    def _stop_asking(self) -> None:
        self._give_up(self._asking)
        self._asking = None

    def _take_answer(self, asking: _HeldLease, answer: Placed | Refused, now_s: float) -> None:
        device, self._asking, self._improve_until_s = asking.parent, None, -math.inf
        self._chooser.note_round_trip(device, now_s - asking.since_s)
        if isinstance(answer, Placed):
            is_better = self._is_better(device, self._chooser.cost_s(device, len(answer.path) - 1))
            if is_better and answer.is_rooted and self._may_take(device, answer):
                self._give_up(self._held)
                self._held = asking
                self._move_to(answer.path, now_s)
                return
            self._give_up(asking)
        self._chooser.avoid(device, now_s + REFUSED_S)
