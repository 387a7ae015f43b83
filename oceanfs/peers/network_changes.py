"""Notices that this machine has joined another network, or has woken from suspend."""

from oceanfs.runtime.signal import Signal


class NetworkChanges:
    """Counts the moments after which an old connection may be dead, and a call that failed may succeed."""

    def __init__(self) -> None:
        self.changed = Signal()
        self.count = 0

    def note(self) -> None:
        self.count += 1
        self.changed.fire()
