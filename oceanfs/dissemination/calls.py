"""Calls to possible parents. They race, so that the nearer tends to win and a dead one holds up nobody."""

import math
from collections import Counter
from collections.abc import Sequence

from oceanfs.dissemination.chooser import Choice, ParentChooser
from oceanfs.keys.identity import DeviceId

CALL_S = 5.0
STAGGER_S, MAX_CALLS = 0.1, 8
"""The next choice is called too when the one before takes that long to answer."""
SPARES = 3
UNREACHABLE_S, MAX_UNREACHABLE_S = 2.0, 60.0
"""A device that did not answer is not called again for this long. Each failure doubles the time."""


class ParentCalls:
    """The calls that are under way, and when each began."""

    def __init__(self, chooser: ParentChooser) -> None:
        self._chooser = chooser
        self.since_s: dict[DeviceId, float] = {}
        self._connected: set[DeviceId] = set()
        self._failures: Counter[DeviceId] = Counter()

    def connected(self, device: DeviceId) -> None:
        self._connected.add(device)
        del self._failures[device]

    def disconnected(self, device: DeviceId, now_s: float, *, was_needed: bool = False) -> None:
        self._connected.discard(device)
        if self.since_s.pop(device, None) is not None or was_needed:
            pause_s = min(UNREACHABLE_S * 2 ** self._failures[device], MAX_UNREACHABLE_S)
            self._chooser.avoid(device, now_s + pause_s, is_lost=True)
            self._failures[device] += pause_s < MAX_UNREACHABLE_S

    def expire(self, now_s: float) -> None:
        for device, since_s in list(self.since_s.items()):
            if since_s + CALL_S <= now_s and device not in self._connected:
                self.disconnected(device, now_s)

    def hedge(self, choices: Sequence[Choice], now_s: float) -> None:
        """Calls a few far choices at once. The near may all have lost their voter too, which takes long to learn."""
        far = [each.device for each in choices if self._chooser.is_farther(each.device, than=choices[0].device)]
        idle = [device for device in far if device not in self.since_s]
        self.since_s |= dict.fromkeys(idle[: max(SPARES - len(far) + len(idle), 0)], now_s)

    def race(self, choices: Sequence[Choice], deepest: int, now_s: float) -> tuple[DeviceId | None, float]:
        """Returns whom to ask now, and when to look again. Choices that are too deep are called, to be asked later."""
        self.since_s = {each.device: self.since_s[each.device] for each in choices if each.device in self.since_s}
        for choice in choices:
            if choice.device in self._connected:
                if choice.depth < deepest:
                    return choice.device, math.inf
                continue
            if len(self.since_s) < MAX_CALLS:
                self.since_s.setdefault(choice.device, now_s)
            if now_s < (patience_s := self.since_s.get(choice.device, -math.inf) + STAGGER_S):
                return None, patience_s
        unanswered_s = (since_s for device, since_s in self.since_s.items() if device not in self._connected)
        return None, min(unanswered_s, default=math.inf) + CALL_S
