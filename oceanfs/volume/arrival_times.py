"""Advances the times that this device shows for a file, where the stored ones would hide a change from its programs.

A change made elsewhere keeps its writer's time. If a program here read the old content after that time, then `make`
would take what it built for up to date. Such a file shows the time at which it arrived, on this device alone.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.volume.inode import Ino, Inode, Link

SECOND_NS = 10**9
LATE_NS = 2 * SECOND_NS
"""A read this soon after a change elsewhere just raced with it, and counts only if something was written next."""
MAX_REMEMBERED_OPENS = 65_536


@dataclass(frozen=True, slots=True)
class _Shown:
    stored_ns: int
    """`shown_ns` applies for as long as this is the file's stored mtime."""
    shown_ns: int


class _Open(NamedTuple):
    time_ns: int
    operations: int
    """How many changes had been made here by then."""


class ArrivalTimes:
    """Remembers when files were opened here, and which files show their time of arrival."""

    def __init__(self, store: Store) -> None:
        self._store, self._table = store, Table(store, "arrived", _Shown)
        self.shown = {Ino(int.from_bytes(key)): self._table[key] for key in self._table.keys_from()}
        self._last_table = Table(store, "last-open", int)
        self._last_ns = self._saved_ns = self._last_table.get() or 0
        self._opens: dict[Link, _Open] = {}
        self._forgotten = _Open(self._last_ns, -1)
        """The latest of the opens that are no longer remembered one by one."""

    def note_open(self, link: Link, now_ns: int, operations: int) -> None:
        opens, self._last_ns = self._opens, now_ns
        opens.pop(link, None)
        opens[link] = _Open(now_ns, operations)
        if len(opens) > MAX_REMEMBERED_OPENS:
            self._opens = dict(kept := list(opens.items())[MAX_REMEMBERED_OPENS // 4 :])
            self._forgotten = kept[0][1]

    @property
    def has_been_read(self) -> bool:
        return bool(self._last_ns)

    def rows(self) -> list[RowChange]:
        """Returns the row that saves the time of the last open. After a restart, it stands for every file's."""
        is_news, self._saved_ns = self._last_ns != self._saved_ns, self._last_ns
        return [self._last_table.put(b"", self._last_ns)] if is_news else []

    def note_arrival(self, link: Link, old: Inode, ino: Ino, new: Inode, now_ns: int, operations: int) -> None:
        """Decides which time to show now that another device has replaced `old`, under this name, with `new`."""
        opened = self._opens.get(link, self._forgotten)
        was_used = new.merged or opened.operations != operations or opened.time_ns > new.ctime_ns + LATE_NS
        is_outdated = was_used and opened.time_ns > max(new.mtime_ns, new.ctime_ns)
        # rsync and Python go by whole seconds and the size.
        is_same_size = old.content.size_bytes == new.content.size_bytes
        looks_alike = is_same_size and old.mtime_ns // SECOND_NS == new.mtime_ns // SECOND_NS
        is_stepping_back = ino in self.shown and new.mtime_ns <= old.mtime_ns and new.ctime_ns <= old.ctime_ns
        if is_outdated or is_stepping_back or (looks_alike and new.merged):
            shown_ns = max(now_ns, next_second_ns(min(old.mtime_ns, now_ns)) if is_same_size else 0)
            self._store.write([self._table.put(ino.to_bytes(8), shown := _Shown(new.mtime_ns, shown_ns))])
            self.shown[ino] = shown
        else:
            self.forget(ino)

    def applied_to(self, ino: Ino, inode: Inode) -> Inode:
        shown = self.shown.get(ino)
        if shown is None or shown.stored_ns != inode.mtime_ns:
            return inode
        return inode._replace(mtime_ns=shown.shown_ns, ctime_ns=max(inode.ctime_ns, shown.shown_ns))

    def forget(self, ino: Ino) -> None:
        if self.shown.pop(ino, None) is not None:
            with suppress(OSError):  # a row left behind is harmless: its mtime no longer matches the file
                self._store.write([self._table.delete(ino.to_bytes(8))])


def next_second_ns(time_ns: int) -> int:
    return (time_ns // SECOND_NS + 1) * SECOND_NS
