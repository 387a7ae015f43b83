"""Tracks the members that this device cannot talk to, because one of the two must be upgraded."""

from oceanfs.keys.identity import DeviceId


class ReleaseMismatches:
    """The members with an older or a newer protocol. Each stays listed until it greets this device in its own."""

    def __init__(self) -> None:
        self.older: set[DeviceId] = set()
        self.newer: set[DeviceId] = set()

    def note(self, member: DeviceId, *, is_older: bool) -> None:
        self.forget(member)
        (self.older if is_older else self.newer).add(member)

    def forget(self, member: DeviceId) -> None:
        self.older.discard(member)
        self.newer.discard(member)
