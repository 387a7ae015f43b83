"""Knows which inodes programs watch, so that no other change is replayed.

The helper reads the marks from /proc. An old scan may say that something is watched, but only one made after a change
may say that it is not. Where a program that uses the mount is hidden from the helper, whatever the kernel holds counts
as watched: a watch makes the kernel hold its inode.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager

import trio

from oceanfs.filesystem.nodes import NodeTable
from oceanfs.mount.replay.marks import EVERY_NODE
from oceanfs.mount.replay.process import FolderHelper, HelperFailed
from oceanfs.volume.inode import Ino

GRACE_S = 0.05
"""A recursive watcher has this long to watch a new directory. If it is later, it finds the contents by listing them."""
MIN_PAUSE_S, MAX_PAUSE_S = 0.002, 0.04
"""Between two scans there is a pause of four times what the last one took, within these limits."""
STALE_S = 2.0
MAX_CALLERS = 8192
_OUTSIDER = 0
"""The pid of a request from outside the daemon's PID namespace."""


class Watchers:
    """The marks that the last scan found, and the programs that it may have missed."""

    def __init__(self, helper: FolderHelper, nodes: NodeTable, *, allow_other: bool) -> None:
        self._helper, self._nodes, self._allow_other = helper, nodes, allow_other
        self.callers = helper.process.callers
        self._marks: set[int] = set()
        self._is_blind = False
        self._scanned_s = self._next_scan_s = -math.inf
        self._scan_took_s = 0.0
        self._new_directories: dict[Ino, float] = {}
        """When each directory was made by a replay, unless a program has listed it since."""

    @property
    def may_exist(self) -> bool:
        return self._is_blind or bool(self._marks)

    def note_caller(self, pid: int) -> None:
        if len(self.callers) >= MAX_CALLERS:
            self.callers &= {_OUTSIDER, *(int(name) for name in os.listdir("/proc") if name.isdigit())}
        self.callers.add(pid)

    def note_listing(self, node: int, pid: int) -> None:
        self.note_caller(pid)
        if self._is_blind and node not in self._nodes.virtual:
            self._new_directories.pop(self._nodes.ino(node), None)

    @contextmanager
    def making_directory(self, ino: Ino) -> Iterator[None]:
        """Surrounds the replay of a `mkdir`. That makes the kernel hold the directory, which is no sign of a watch."""
        if not (self._is_blind and self._nodes.holds(ino)):
            self._new_directories[ino] = trio.current_time()
        yield
        if ino in self._new_directories:
            self._new_directories[ino] = trio.current_time()

    def forget_old_directories(self) -> None:
        since_s = trio.current_time() - GRACE_S
        self._new_directories = {ino: made_s for ino, made_s in self._new_directories.items() if made_s > since_s}

    def may_watch(self, ino: Ino) -> bool:
        """Whether the last scan found the inode watched, or it is a directory that may be about to be."""
        return ino in self._new_directories or self.is_marked(ino)

    def is_marked(self, ino: Ino) -> bool:
        """Whether the last scan found the inode watched."""
        if EVERY_NODE in self._marks:
            return True
        if self._is_blind and ino not in self._new_directories:
            return self._nodes.holds(ino)
        return not self._marks.isdisjoint(self._nodes.nodes_of(ino))

    async def watch_any(self, inos: list[Ino], since_s: float) -> bool:
        """Whether a program watches one of these, or did at `since_s`."""
        if not any(map(self._nodes.holds, inos)):
            return EVERY_NODE in self._marks
        # A watcher may also go in the middle of a long replay.
        is_stale = trio.current_time() > max(self._scanned_s, since_s) + max(STALE_S, 20 * self._scan_took_s)
        if is_stale or (self._scanned_s < since_s and not any(map(self.is_marked, inos))):
            await self.scan()
        return any(map(self.is_marked, inos))

    async def await_watch(self, directory: Ino) -> None:
        """If the directory is new, gives a recursive watcher the time to watch it."""
        deadline_s = self._new_directories.get(directory, -math.inf) + GRACE_S
        while self._scanned_s < deadline_s and not self.is_marked(directory):
            await self.scan()

    async def scan_unless_since(self, time_s: float) -> None:
        if self._scanned_s < time_s:
            await self.scan()

    async def scan(self) -> None:
        await trio.sleep_until(self._next_scan_s)
        began_s = trio.current_time()
        code, result = await self._helper.insist(("scan",))
        if code:
            raise HelperFailed(f"it cannot read /proc ({os.strerror(code)})")
        self._marks, hidden = result
        may_miss_others = self._allow_other and (bool(hidden) or os.geteuid() != 0)
        self._is_blind = may_miss_others or _OUTSIDER in self.callers or not self.callers.isdisjoint(hidden)
        self._scanned_s, self._scan_took_s = began_s, trio.current_time() - began_s
        self._next_scan_s = trio.current_time() + min(max(4 * self._scan_took_s, MIN_PAUSE_S), MAX_PAUSE_S)
