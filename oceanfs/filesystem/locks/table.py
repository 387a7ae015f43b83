"""The locks that this device's programs hold, and the ones that they are waiting for."""

import errno
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from oceanfs.locking.ranges import LockRange, RangeSet, Region
from oceanfs.volume.inode import FsError, Link

MAX_RANGES = 100_000
"""The most ranges that may be locked on one device. Past it a lock fails with ENOLCK."""


@dataclass(eq=False, slots=True)
class Holding:
    """The locks of one owner on one file."""

    pid: int
    handle: int
    """The handle by which the owner last locked. Its release ends locks that belong to an open file."""
    ranges: RangeSet = field(default_factory=RangeSet)
    binds_others: bool = False
    """Whether the locks exclude other devices. Those of ignored files, and most of SQLite's, do not."""
    groups: frozenset[int] = frozenset()
    """The process groups whose writes the locks guard."""
    since: int = 0
    """The count of this device's writes, when those under these locks were last noted."""


@dataclass(eq=False, slots=True, weakref_slot=True)
class LockedFile:
    """A file that has been locked by a handle that is still open. `flock` and `fcntl` each have their own."""

    node: int
    is_flock: bool
    opened_as: Link | None
    keys: tuple[bytes, ...] = ()
    is_local: bool = False
    stands_for: Link | None = None
    """The name that it was opened by, once a merge has made it a conflict copy."""
    handles: set[int] = field(default_factory=set)
    holdings: dict[Hashable, Holding] = field(default_factory=dict)
    """By owner."""


class HeldLock(NamedTuple):
    """One range that an owner holds."""

    file: LockedFile
    owner: Hashable
    range: LockRange

    @property
    def region(self) -> Region:
        return Region(self.file.keys, self.range)


class LockTable:
    """Finds locks by their files' keys, so that two files which a merge is about to make one exclude each other."""

    def __init__(self) -> None:
        self._by_key: dict[bytes, list[LockedFile]] = {}
        self._range_count = 0
        self._waiting: dict[Hashable, list[tuple[LockedFile, LockRange]]] = {}

    def set_keys(self, file: LockedFile, keys: tuple[bytes, ...]) -> None:
        for key in file.keys:
            self._by_key[key].remove(file)
            if not self._by_key[key]:
                del self._by_key[key]
        for key in keys:
            self._by_key.setdefault(key, []).append(file)
        file.keys = keys

    def drop(self, file: LockedFile) -> None:
        self._range_count -= sum(len(holding.ranges) for holding in file.holdings.values())
        self.set_keys(file, ())

    def files(self, keys: tuple[bytes, ...]) -> list[LockedFile]:
        return list(dict.fromkeys(file for key in keys for file in self._by_key.get(key, ())))

    def conflicts(self, region: Region, owner: Hashable = None) -> Iterator[HeldLock]:
        """Yields a lock of each other owner that is in the way."""
        for file in self.files(region.keys):
            for other, holding in file.holdings.items():
                if other != owner and (held := holding.ranges.conflict(region.range)) is not None:
                    yield HeldLock(file, other, held)

    def require_room(self) -> None:
        if self._range_count >= MAX_RANGES:
            raise FsError(errno.ENOLCK)

    def put(self, holding: Holding, new: LockRange) -> None:
        self._range_count -= len(holding.ranges)
        holding.ranges.put(new)
        self._range_count += len(holding.ranges)

    def remove(self, file: LockedFile, owner: Hashable, old: LockRange) -> None:
        ranges = file.holdings[owner].ranges
        self._range_count -= len(ranges)
        ranges.remove(old)
        self._range_count += len(ranges)
        if not ranges:
            del file.holdings[owner]

    @contextmanager
    def waiting(self, owner: Hashable, file: LockedFile, wanted: LockRange) -> Iterator[None]:
        """Records a wait for a `fcntl` lock. It raises EDEADLK if that would close a circle on this device."""
        if self._leads_back(owner, file, wanted):
            raise FsError(errno.EDEADLK)
        waits = self._waiting.setdefault(owner, [])
        waits.append((file, wanted))
        try:
            yield
        finally:
            waits.remove((file, wanted))
            if not waits:
                del self._waiting[owner]

    def _leads_back(self, first: Hashable, file: LockedFile, wanted: LockRange) -> bool:
        waits, seen = [(first, file, wanted)], set[Hashable]()
        for waiter, file, wanted in waits:
            for holder in {held.owner for held in self.conflicts(Region(file.keys, wanted), waiter)} - seen:
                seen.add(holder)
                waits += [(holder, *wait) for wait in self._waiting.get(holder, ())]
        return first in seen
