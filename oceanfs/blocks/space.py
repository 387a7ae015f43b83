"""Keeps a reserve of disk space, so that a full disk refuses new data and nothing else.

What is *available* is the disk's free space plus a reserve file, which holds the reserve against other programs
once space is short. New data also leaves a margin free, so that the disk's last percent is the system's. The reserve is
spent in this order:

    above all of it   new data from this device's programs
    the first 1/4     blocks from other devices
    down to 1/2       the newest version's tree, so that the device can move past what filled it
    down to 3/8       what was already accepted, deletions, votes and commits
    the rest          collecting garbage, which must copy a pack before it can free one

A shared folder also keeps a part of the disk free of other devices' data, for the other folders and programs here.
"""

import errno
import logging
import os
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from oceanfs.blocks.allocation import allocate, allocated_bytes
from oceanfs.errors import OceanError
from oceanfs.syscalls import is_on_read_only_disk

log = logging.getLogger(__name__)

MAX_RESERVE_BYTES = 128 << 20
SHORT_BELOW_RESERVES = 8
MAX_LOW_BYTES = 1 << 30
MAX_AMPLE_BYTES = 10 << 30
START_BYTES = 2 << 20
"""A daemon that starts makes a few empty files, for which XFS wants free space."""
AMPLE_BYTES, AMPLE_S = 4 << 30, 0.02
"""While this much is spare, the disk is asked for its free space only this often."""
FILLING_BYTES_PER_S, MAX_SAFE_S = 1 << 30, 30

FULL = "The disk that holds this device's state is full"
MAKE_ROOM = "free some of it, or delete files or snapshots; `oceanfs-ctl usage` says what takes the space"
ADVICE = f"{FULL}; {MAKE_ROOM}."
READ_ONLY = "The disk that holds this device's state has turned read-only, as one does after errors"
RESCUE = "copy your latest work out of the mount, then run `oceanfs-ctl stop` and repair the disk"


class DiskFull(OceanError, OSError):
    """A write was refused for lack of space. It is also an OSError with ENOSPC."""

    def __init__(self) -> None:
        OSError.__init__(self, ADVICE)
        self.errno = errno.ENOSPC


class DiskReadOnly(DiskFull):
    """A write was refused since the disk has turned read-only. The device goes on as it does with no room at all."""

    def __init__(self) -> None:
        OSError.__init__(self, f"{READ_ONLY}; {RESCUE}.")
        self.errno = errno.EROFS


def reserve_bytes_on(disk: os.statvfs_result) -> int:
    return min(disk.f_blocks * disk.f_frsize // 8 or MAX_RESERVE_BYTES, MAX_RESERVE_BYTES)


class RoomNeeded(DiskFull):
    """A write does not fit as things are, and has changed nothing. Room may yet be made for it."""

    def __init__(self, make_room: Callable[[], Awaitable[None]]) -> None:
        super().__init__()
        self.make_room = make_room


class Space:
    """Decides whether the disk has room for each kind of write."""

    def __init__(self, directory: Path) -> None:
        self._directory, self._reserve_file = directory, directory / "reserve"
        disk = os.statvfs(directory)
        self.reserve_bytes = reserve_bytes_on(disk)
        self._margin_bytes = disk.f_blocks * disk.f_frsize // 100 + self.reserve_bytes // 2
        self.low_bytes = min(disk.f_blocks * disk.f_frsize // 32, MAX_LOW_BYTES)
        """With less than this to spare, history gives way before any write has to wait."""
        self.ample_bytes = max(
            min(disk.f_blocks * disk.f_frsize // 10, MAX_AMPLE_BYTES), self.reserve_bytes + 4 * self.low_bytes
        )
        """While this much is left, no other folder on the disk is near to giving up history."""
        self.kept_free_bytes = 0
        """Other devices' data is refused once no more than this is spare."""
        self._file_bytes = allocated_bytes(self._reserve_file)
        self._collectors, self._ample_until_s = 0, 0.0
        self._refused_bytes = 0
        """The size of the last write that was refused, until there is room for it."""
        self.is_read_only = False
        """The store sets this when a write gets EROFS. After an error, ext4 does not say so in `statvfs`."""
        self.adjust_reserve_file()
        while self._free_bytes() < min(START_BYTES, self.reserve_bytes // 16) and self.release():
            pass

    @property
    def pack_bytes(self) -> int:
        return self.reserve_bytes // 4

    @property
    def spare_bytes(self) -> int:
        """The room for new data, which is negative when the margin or the reserve is in use."""
        return self._free_bytes() + self._file_bytes - self.reserve_bytes - self._margin_bytes

    @property
    def spare_for_others_bytes(self) -> int:
        return self.spare_bytes - self.kept_free_bytes

    @property
    def safe_for_s(self) -> float:
        """How long nobody need look at the free space, since no writer could make it short so soon."""
        if self.is_read_only or self._refused_bytes or self._file_bytes:
            return 0
        return min(max(self.spare_for_others_bytes - AMPLE_BYTES, 0) / FILLING_BYTES_PER_S, MAX_SAFE_S)

    @property
    def is_full(self) -> bool:
        return self.spare_bytes < self._refused_bytes

    @property
    def has_room_for_others(self) -> bool:
        return self.spare_bytes > (self.kept_free_bytes or -self.reserve_bytes // 4) and not self.is_read_only

    @property
    def has_room_for_trees(self) -> bool:
        """A writer can pass any data off as a tree, so trees get only a little of what is kept free."""
        floor_bytes = self.kept_free_bytes * 7 // 8 or -self.reserve_bytes // 2 - self._margin_bytes
        return self.spare_bytes > floor_bytes and not self.is_read_only

    @property
    def has_room_to_copy(self) -> bool:
        """Whether a pack can be copied, and leave enough of the reserve to collect garbage with."""
        return self.spare_bytes + self._margin_bytes > -self.reserve_bytes * 3 // 8 and not self.is_read_only

    def require_writable(self) -> None:
        if self.is_read_only:
            raise DiskReadOnly

    def require(self, size_bytes: int) -> None:
        """Raises DiskFull unless new data fits. The size must include all accepted data that is still in memory."""
        if not self.has_room(size_bytes):
            if not self._refused_bytes:
                log.warning("%s", ADVICE)
            self._refused_bytes = max(size_bytes, 1)
            raise DiskFull

    def has_room(self, size_bytes: int) -> bool:
        self.require_writable()
        now_s = time.monotonic()
        if now_s < self._ample_until_s and size_bytes < AMPLE_BYTES // 2:
            return True
        if (spare_bytes := self.spare_bytes) >= AMPLE_BYTES:
            self._ample_until_s = now_s + AMPLE_S
        return spare_bytes >= size_bytes

    @contextmanager
    def collecting(self) -> Iterator[None]:
        self._collectors += 1
        try:
            yield
        finally:
            self._collectors -= 1

    def release(self) -> bool:
        """Shrinks the reserve file after ENOSPC. Returns false if it may shrink no further."""
        floor_bytes = 0 if self._collectors else self.reserve_bytes * 3 // 8
        if self._file_bytes <= floor_bytes:
            return False
        self._file_bytes = max(self._file_bytes - self.reserve_bytes // 16, floor_bytes)
        os.truncate(self._reserve_file, self._file_bytes)
        return True

    def adjust_reserve_file(self) -> None:
        """Grows the file when space is short, and deletes it when space is plentiful. Call it now and then."""
        if self.is_read_only and is_on_read_only_disk(self._directory):
            return
        spare_bytes, self.is_read_only = self.spare_bytes, False
        if spare_bytes > 2 * self._refused_bytes:
            self._refused_bytes = 0
        if spare_bytes > 2 * SHORT_BELOW_RESERVES * self.reserve_bytes and self._file_bytes:
            self._reserve_file.unlink(missing_ok=True)
            self._file_bytes = 0
        elif spare_bytes < SHORT_BELOW_RESERVES * self.reserve_bytes and not self._collectors:
            wanted_bytes = self.reserve_bytes + min(spare_bytes + self._margin_bytes - self.reserve_bytes // 16, 0)
            if wanted_bytes > self._file_bytes:
                self._file_bytes = allocate(self._reserve_file, self._file_bytes, wanted_bytes)

    def _free_bytes(self) -> int:
        disk = os.statvfs(self._directory)
        return disk.f_bavail * disk.f_frsize if disk.f_blocks else 1 << 60  # some filesystems report no size
