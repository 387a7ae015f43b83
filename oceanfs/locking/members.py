"""Decides which of the other devices must be asked for a lock, and which are left out because they do not answer."""

import math
from dataclasses import dataclass, field

from oceanfs.keys.identity import DeviceId
from oceanfs.locking.promises import PromisedRegions

REPEAT_S = 1.0
"""An ask or a void that has no final answer is sent again this often."""
MAX_UNANSWERED = 10
"""A device in reach is left out after this many silent repeats. Seconds would blame it for a pause of this device."""


@dataclass(eq=False, slots=True)
class LockPeer:
    """What this device knows of another that may have programs of its own."""

    id: DeviceId
    promises: PromisedRegions = field(default_factory=PromisedRegions)
    is_in_reach: bool = False
    awaited_until_s: float = math.inf
    """While it is out of reach, the time at which it is left out."""
    unanswered: int = 0
    must_void: bool = False
    """Whether it has been left out since it last acknowledged a `Void`."""
    void_number: int | None = None
    """The number of the `Void` that it has been sent."""


class LockPeers:
    """The other devices. Each is either *included*, so that a lock needs its promise, or left out."""

    def __init__(self) -> None:
        self.known: dict[DeviceId, LockPeer] = {}
        self.included: dict[DeviceId, LockPeer] = {}
        self.has_granted = False
        """Whether this device has granted any lock. Until then it has broken no promise."""

    def note_in_reach(self, device: DeviceId) -> None:
        if not (member := self._member(device)).is_in_reach:
            member.is_in_reach, member.awaited_until_s = True, math.inf
            self.note_alive(device)

    def note_out_of_reach(self, device: DeviceId, awaited_until_s: float) -> None:
        """It may now be granting locks without this device, so its promises are void."""
        member = self._member(device)
        member.is_in_reach, member.awaited_until_s, member.promises = False, awaited_until_s, PromisedRegions()
        self.included[device] = member

    def note_alive(self, device: DeviceId) -> None:
        member = self._member(device)
        member.unanswered = 0
        if member.is_in_reach and device not in self.included:
            self.included[device] = member
            member.must_void &= self.has_granted

    def leave_out_overdue(self, now_s: float) -> None:
        for member in list(self.included.values()):
            if now_s >= member.awaited_until_s or member.unanswered >= MAX_UNANSWERED:
                del self.included[member.id]
                member.promises, member.must_void, member.void_number = PromisedRegions(), True, None

    def next_overdue_s(self) -> float:
        return min((member.awaited_until_s for member in self.included.values()), default=math.inf)

    def to_void(self) -> list[LockPeer]:
        """Returns those that are owed a `Void`. A silent one is among them, and its answer includes it again."""
        return [member for member in self.known.values() if member.must_void and member.is_in_reach]

    def _member(self, device: DeviceId) -> LockPeer:
        return self.known.get(device) or self.known.setdefault(device, LockPeer(device))
