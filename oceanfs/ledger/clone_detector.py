"""Notices that this device's state is a copy: restored from a backup, or cloned.

There are two tests. An anchor file has an inode number and a birth time that no copy keeps. And each peer remembers how
often it has heard this device vote in a run of the daemon, which also exposes a rolled-back disk image.
"""

import os

from oceanfs.blocks.losses import FORGETFUL
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.birth_time import birth_ns
from oceanfs.net.messages import VoteCounter
from oceanfs.syscalls import sync_directory

_ANCHOR = "anchor-"


class CloneDetector:
    """Keeps the anchor file, this device's vote counters, and the counter last heard from each peer."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._anchor = Table(store, "anchor", str)
        self._own = Table(store, "life", int)
        self._others = Table(store, "mark", VoteCounter)
        self.counter = VoteCounter(os.urandom(16), 0)
        """The id of this run of the daemon, and how many votes and transfers it has made durable."""

    def was_copied(self) -> bool:
        """A store that damage has taken back to an earlier state counts as a copy too."""
        saved = self._anchor.get()
        is_copy = saved is not None and saved != self._fingerprint(saved.split()[0])
        return is_copy or self._store.get(FORGETFUL) is not None

    def replace_anchor_file(self, along: list[RowChange]) -> None:
        """Makes this run's anchor. The last stays until this one is logged, so a crash is not taken for a copy."""
        directory, name, saved = self._store.directory, _ANCHOR + self.counter.run_id.hex(), self._anchor.get()
        for stale in directory.glob(_ANCHOR + "*"):
            if saved is None or stale.name != saved.split()[0]:
                stale.unlink()
        with (directory / name).open("xb") as anchor:
            os.fsync(anchor.fileno())
        sync_directory(directory)
        self._store.write([self._anchor.put(b"", self._fingerprint(name)), RowChange(FORGETFUL, None), *along])
        self._store.sync_now()
        if saved is not None:
            (directory / saved.split()[0]).unlink(missing_ok=True)

    def row_for_next_vote(self) -> RowChange:
        """Returns the counter plus one. It reads the row, as a transfer may come while a vote waits for its sync."""
        return self._own.put(self.counter.run_id, (self._own.get(self.counter.run_id) or 0) + 1)

    def note_vote_durable(self) -> None:
        self.counter = VoteCounter(self.counter.run_id, self._own[self.counter.run_id])

    def remembers(self, counter: VoteCounter | None) -> bool:
        return counter is None or counter.votes <= (self._own.get(counter.run_id) or 0)

    def counter_of(self, device: DeviceId) -> VoteCounter | None:
        return self._others.get(device)

    def note_counter(self, device: DeviceId, counter: VoteCounter) -> None:
        if counter.votes and counter != self.counter_of(device):
            self._store.write([self._others.put(device, counter)])

    def row_to_forget(self, device: DeviceId) -> RowChange:
        return self._others.delete(device)

    def _fingerprint(self, name: str) -> str:
        anchor = self._store.directory / name
        return f"{name} {anchor.stat().st_ino} {birth_ns(anchor)}" if anchor.exists() else ""
