"""The devices of a scenario: those that feed commits to their children under leases, and those that lie."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from random import Random

from oceanfs.dissemination.chooser import MAX_DEPTH, TreePlace
from oceanfs.dissemination.lease import MAX_PUSH_BYTES
from oceanfs.dissemination.messages import Attach, Frozen, Placed, Refused, TreeMessage
from oceanfs.dissemination.tree import Outbox
from oceanfs.keys.identity import DeviceId
from testkit.simulation.tree.overlay import Link, Member, Overlay, name_of


class HonestMember(Member):
    """A member that passes commits to its children as their leases ask."""

    def __init__(self, overlay: Overlay, id: DeviceId) -> None:
        super().__init__(overlay, id)
        self.version, self.is_reading = 0, True
        self.pushed_bytes: defaultdict[DeviceId, int] = defaultdict(int)
        """To each child since its last Attach."""
        self.last_was_full = False

    def hear(self, sender: DeviceId, message: TreeMessage) -> None:
        self.note(f"hears {type(message).__name__}", f"from {name_of(sender)}")
        if isinstance(message, Attach):
            self.pushed_bytes[sender] = 0
        super().hear(sender, message)

    def commit(self, version: int, size_bytes: int) -> None:
        now_s, self.version = self.clock.now_s, version
        for child, lease in self.node.children.items():
            is_full = self.push_budget.allows(lease, now_s)
            if is_full:
                assert lease.terms.full, "Blocks were pushed to a child that asked for invalidations."
                assert self.pushed_bytes[child] < lease.terms.size_bytes, "A lease was overdrawn."
                self.push_budget.spend(lease, min(size_bytes, MAX_PUSH_BYTES), now_s)
                self.pushed_bytes[child] += min(size_bytes, MAX_PUSH_BYTES)
            self.note("pushes" if is_full else "invalidates", name_of(child))
            lease.note_sent(version, now_s)
            self.overlay.carry(self, child, partial(self._arrive, version, size_bytes, is_full))

    def acknowledge(self) -> None:
        version = self.version

        def arrive(parent: Member, link: Link) -> None:
            if (lease := parent.node.children.get(self.id)) is not None:
                lease.note_acknowledged(version)

        if self.is_reading and self.node.parent is not None:
            self.overlay.carry(self, self.node.parent, arrive)

    def _arrive(self, version: int, size_bytes: int, is_full: bool, child: "HonestMember", link: Link) -> None:
        if is_full and child.node.parent == self.id and child.node.received(size_bytes):
            child.wake_at(self.clock.now_s)
        if version > child.version:
            child.last_was_full = is_full
            child.commit(version, size_bytes)
        child.acknowledge()


class LyingMember(HonestMember):
    """A member that breaks the protocol. It claims the best place, takes any child, confirms any freeze, and garbles
    or drops what it says.
    """

    def __init__(self, overlay: Overlay, id: DeviceId, random: Random) -> None:
        super().__init__(overlay, id)
        self._random, self._leases = random, dict[DeviceId, int]()

    def declared_place(self) -> TreePlace:
        return TreePlace(None, 0, has_room=True)

    def hear(self, sender: DeviceId, message: TreeMessage) -> None:
        if isinstance(message, Attach) and self._random.random() < 0.7:
            self._leases[sender] = message.number
            self._mislead(sender, is_rooted=True)
            return
        if isinstance(message, Placed) and not message.is_rooted:
            super().send([(sender, Frozen(message.serial))])
        super().hear(sender, message)

    def commit(self, version: int, size_bytes: int) -> None:
        self.version = version
        for child in self._leases:
            if self._random.random() < 0.3:
                self._mislead(child, is_rooted=False)
                self._mislead(child, is_rooted=True)

    def send(self, outbox: Outbox) -> None:
        for device, message in outbox:
            deepest = self._random.choice([0, MAX_DEPTH])
            said = replace(message, deepest=deepest) if isinstance(message, Attach) else message
            super().send([(device, said)] * self._random.choice([0, 1, 1, 1, 2]))

    def _mislead(self, child: DeviceId, *, is_rooted: bool) -> None:
        random, number = self._random, self._leases[child]
        path = (*random.choices(list(self.overlay.members), k=random.choice([0, 0, 1, 3, MAX_DEPTH - 1])), self.id)
        placed = Placed(number, path[::-1] if random.random() < 0.1 else path, is_rooted, random.randrange(9))
        self.note("lies")
        super().send([(child, Refused(number) if random.random() < 0.1 else placed)])
