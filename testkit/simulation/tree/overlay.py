"""Production tree nodes on ordered connections with delays. Their places spread late, as a flood would bring them."""

import math
from collections.abc import Callable, Mapping
from functools import partial

from oceanfs.dissemination.chooser import TreePlace
from oceanfs.dissemination.lease import PushBudget
from oceanfs.dissemination.messages import TreeMessage
from oceanfs.dissemination.tree import Outbox, TreeNode
from oceanfs.keys.identity import DeviceId
from testkit.simulation.clock import Clock, Timer
from testkit.simulation.trace import Trace

SETUP_TRIPS = 4
"""TCP, TLS, the challenge, and the greetings."""
CONNECT_TIMEOUT_S = 4


class Link:
    """One end of a connection."""

    def __init__(self) -> None:
        self.other, self.last_arrival_s, self.is_cut = self, 0.0, False


class Overlay:
    """The members of one simulated tree, and their connections. Subclasses say how far apart devices are."""

    def __init__(self, write_line: Callable[[str], None] | None = None) -> None:
        self.clock = Clock()
        self.trace = Trace(self.clock, write_line)
        self.members: dict[DeviceId, Member] = {}
        """Those that are running."""
        self.places: dict[DeviceId, TreePlace] = {}
        self.after_event: Callable[[Member], None] = lambda member: None

    def delay_s(self, one: DeviceId, other: DeviceId) -> float:
        raise NotImplementedError

    def guess_s(self, one: DeviceId, other: DeviceId) -> float:
        raise NotImplementedError

    def flooded_at_s(self) -> float:
        """When all will have heard what a device declares now."""
        raise NotImplementedError

    def can_reach(self, one: DeviceId, other: DeviceId) -> bool:
        return True

    def call(self, caller: "Member", device: DeviceId) -> None:
        def end() -> None:
            caller.calling.discard(device)
            callee = self.members.get(device)
            if callee is None or not self.can_reach(caller.id, device):
                caller.happen(caller.unreachable, device)
            elif caller.is_running and device not in caller.links:
                if caller.id in callee.links:  # one that the caller has already seen end
                    callee.happen(callee.lose, caller.id, callee.links[caller.id])
                near, far = Link(), Link()
                near.other, far.other = far, near
                caller.links[device], callee.links[caller.id] = near, far
                callee.happen(callee.node.connected, caller.id)
                caller.happen(caller.node.connected, device)

        trips = SETUP_TRIPS if device in self.members else 1
        caller.calling.add(device)
        taken_s = 2 * trips * self.delay_s(caller.id, device)
        self.clock.after(taken_s if self.can_reach(caller.id, device) else CONNECT_TIMEOUT_S, end)

    def carry(self, sender: "Member", device: DeviceId, arrive: Callable[["Member", Link], None]) -> None:
        if (link := sender.links.get(device)) is None or link.is_cut:
            return

        def deliver() -> None:
            receiver = self.members.get(device)
            if receiver is not None and receiver.links.get(sender.id) is link.other and not link.is_cut:
                arrive(receiver, link.other)

        link.last_arrival_s = max(link.last_arrival_s, self.clock.now_s + self.delay_s(sender.id, device))
        self.clock.at(link.last_arrival_s, deliver)

    def publish(self, device: DeviceId, place: TreePlace) -> None:
        self.places[device] = place
        for member in self.members.values():
            if member.node.parent is None or member.node.calls:
                member.wake_at(self.clock.now_s)


class Member:
    """One simulated device. It connects, sends and sets timers for its production tree node, as the daemon would."""

    def __init__(self, overlay: Overlay, id: DeviceId) -> None:
        self.overlay, self.id, self.clock, self.is_running = overlay, id, overlay.clock, True
        self.node, self.push_budget = TreeNode(id, self), PushBudget(8 << 20)
        self.links: dict[DeviceId, Link] = {}
        self.calling: set[DeviceId] = set()
        self._timer, self._wake_s = Timer(None), math.inf
        self._place, self._place_due_s = None, 0.0
        overlay.members[id] = self
        self.wake_at(self.clock.now_s)

    def places(self) -> Mapping[DeviceId, TreePlace]:
        places = dict(self.overlay.places)
        places.pop(self.id, None)
        return places

    def guess_s(self, device: DeviceId) -> float:
        return self.overlay.guess_s(self.id, device)

    def note(self, what: str, detail: str = "") -> None:
        self.overlay.trace.note(name_of(self.id), what, detail)

    def happen(self, event: Callable[..., object], *arguments: object) -> None:
        """The node acts in an event of its own, so others may come between."""
        if self.is_running:
            event(*arguments)
            self.overlay.after_event(self)
            self.wake_at(self.clock.now_s)

    def hear(self, sender: DeviceId, message: TreeMessage) -> None:
        self.node.hear(sender, message, self.clock.now_s)

    def unreachable(self, device: DeviceId) -> None:
        if device in self.node.calls and device not in self.links:
            self.node.disconnected(device, self.clock.now_s)

    def lose(self, device: DeviceId, link: Link) -> None:
        if self.links.get(device) is link:
            del self.links[device]
            self.node.disconnected(device, self.clock.now_s)

    def send(self, outbox: Outbox) -> None:
        for device, message in outbox:
            self.overlay.carry(self, device, partial(self._hand_over, message))

    def stop(self) -> None:
        """Its connections close once what it has sent has arrived."""
        for device in self.links:
            self.overlay.carry(self, device, lambda peer, link: peer.happen(peer.lose, self.id, link))
        self.is_running = False
        self._timer.cancel()
        del self.overlay.members[self.id]

    def wake_at(self, time_s: float) -> None:
        if time_s < self._wake_s:
            self._timer.cancel()
            self._timer, self._wake_s = self.clock.at(time_s, self._advance), time_s

    def declared_place(self) -> TreePlace:
        return self.node.place

    def _hand_over(self, message: TreeMessage, receiver: "Member", link: Link) -> None:
        receiver.happen(receiver.hear, self.id, message)

    def _advance(self) -> None:
        overlay, now_s, self._wake_s = self.overlay, self.clock.now_s, math.inf
        outbox, wake_s = self.node.advance(now_s)
        assert wake_s > now_s, "A node asked to be woken at once, which would spin."
        self.send(outbox)
        for device in sorted(self.node.wanted - self.links.keys() - self.calling):
            overlay.call(self, device)
        if self._place != (place := self.declared_place()):
            self._place, self._place_due_s = place, max(self._place_due_s, overlay.flooded_at_s())
            self.clock.at(self._place_due_s, partial(self._publish, place))
        overlay.after_event(self)
        self.wake_at(wake_s)

    def _publish(self, place: TreePlace) -> None:
        if self.is_running:
            self.overlay.publish(self.id, place)


def id_for(number: int) -> DeviceId:
    return DeviceId(number.to_bytes(32))


def name_of(device: DeviceId | None) -> str:
    return "nobody" if device is None else f"d{int.from_bytes(device)}"
