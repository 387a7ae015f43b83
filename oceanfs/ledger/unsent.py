"""Tracks this device's updates that have never left it, which it may therefore still join into fewer."""

from contextlib import suppress

from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.history.pending import PendingUpdates
from oceanfs.history.update import Update
from oceanfs.keys.signed import Digest, Signed
from oceanfs.runtime.signal import Signal


class UnsentUpdates:
    """The run of updates that this device has made since it last had anyone to tell. No candidate has any of them."""

    def __init__(self, store: Store, pending: PendingUpdates, changed: Signal) -> None:
        self._store, self._pending, self._changed = store, pending, changed
        self._table = Table(store, "unsent", Digest)
        self._first = self._table.get()

    def __bool__(self) -> bool:
        return self._first is not None and self._first in self._pending

    def updates(self) -> list[Signed[Update]]:
        """Returns them in the order in which they were made."""
        if self._first is None or not self:
            return []
        found = [self._pending[self._first]]
        following = {each.body.previous: each for each in self._pending if each.body.writer == found[0].body.writer}
        while found[-1].id in following:
            found.append(following[found[-1].id])
        return found

    def row_to_begin_at(self, update: Digest) -> RowChange:
        """Write this together with the update, and then call `reload`."""
        return self._table.put(b"", update)

    def reload(self) -> None:
        self._first = self._table.get()

    def release(self) -> None:
        """Call this before any of the updates, or the id of one, can reach another device."""
        if self._first is not None:
            self._first = None
            with suppress(DiskFull), self._store.space.collecting():
                self._store.write([self._table.delete(b"")])
            self._changed.fire()
