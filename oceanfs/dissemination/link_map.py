"""Who is connected to whom, from each member's own word. It finds routes, and decides nothing about history."""

from collections import deque
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from typing import ClassVar

from oceanfs.dissemination.chooser import TreePlace
from oceanfs.dissemination.disk_report import DiskReport
from oceanfs.encoding.shapes import ADDED, Malformed
from oceanfs.history.roster import MAX_MEMBERS, Aguid, Roster
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed

TARGET_SCALE = 1000
MAX_PUBLIC_ADDRESSES, MAX_ADDRESS_LENGTH = 3, 47


@dataclass(frozen=True, slots=True)
class Links:
    """A member's list of its neighbours. It is flooded when it changes, which is with connections and not writes."""

    DOMAIN: ClassVar[bytes] = b"links"

    volume: Aguid
    device: DeviceId
    serial: int
    neighbours: tuple[DeviceId, ...]
    passed: int
    """The member will never again write on a version before this one."""
    target: int | None = None
    """The weight that the member would like, relative to others', in parts of TARGET_SCALE."""
    place: TreePlace = field(default_factory=TreePlace)
    disk: DiskReport | None = field(default=None, metadata=ADDED)
    addresses: tuple[str, ...] = field(default=(), metadata=ADDED)
    """Where the member can be called from other networks. The others must know before they leave this one."""

    def __post_init__(self) -> None:
        if len(self.neighbours) > MAX_MEMBERS:
            raise Malformed("A device claims more neighbours than a volume has members.")
        if len(self.addresses) > MAX_PUBLIC_ADDRESSES or any(len(each) > MAX_ADDRESS_LENGTH for each in self.addresses):
            raise Malformed("A device claims too many addresses, or too long a one.")

    @property
    def signer(self) -> DeviceId:
        return self.device


class LinkMap:
    """The latest links of each member, as in link-state routing."""

    def __init__(self) -> None:
        self.links: dict[DeviceId, Signed[Links]] = {}

    def hear(self, links: Signed[Links], volume: Aguid, roster: Roster) -> bool:
        """Keeps the links if they are genuine and newer, and returns whether they were."""
        said, known = links.body, self.links.get(links.body.device)
        if (known is not None and known.body.serial >= said.serial) or said.volume != volume:
            return False
        if said.device not in roster or not links.is_authentic():
            return False
        self.links[said.device] = links
        return True

    def neighbours(self, device: DeviceId) -> tuple[DeviceId, ...]:
        return self.links[device].body.neighbours if device in self.links else ()

    def routes(self, first_steps: Iterable[DeviceId], avoiding: Container[DeviceId]) -> dict[DeviceId, DeviceId]:
        """Maps each device that can be reached to the first step of a shortest way there."""
        routes = {device: device for device in first_steps if device not in avoiding}
        queue = deque(routes)
        while queue:
            device = queue.popleft()
            for further in self.neighbours(device):
                if further not in routes and further not in avoiding:
                    routes[further] = routes[device]
                    queue.append(further)
        return routes
