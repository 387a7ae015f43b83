"""Finds the inodes of one filesystem that programs watch. It runs in the helper, since reading /proc can block."""

import os
import time

_WATCHING = ("anon_inode:inotify", "anon_inode:[fanotify]")
EVERY_NODE = 0
"""Stands for a mark on the whole filesystem."""


class MarkScanner:
    """Reads the inotify and fanotify marks in /proc. A process that has not run since the last scan is not read."""

    def __init__(self, device: int) -> None:
        self._device = b"sdev:%x" % (os.major(device) << 20 | os.minor(device))  # as the kernel numbers it inside
        self._known: dict[int, tuple[int | None, set[int] | None]] = {}
        """For each process, the CPU time that it had used, and the nodes that it watched then."""

    def scan(self) -> tuple[set[int], set[int]]:
        """Returns the nodes that are watched, and the processes whose descriptors this user may not see."""
        last, self._known = self._known, {}
        for pid in [int(name) for name in os.listdir("/proc") if name.isdigit()]:
            used_ns = _cpu_time_ns(pid)
            is_unchanged = used_ns is not None and pid in last and last[pid][0] == used_ns
            self._known[pid] = last[pid] if is_unchanged else (used_ns, self._watched_by(pid))
        watched = {node for _, nodes in self._known.values() if nodes for node in nodes}
        return watched, {pid for pid, (_, nodes) in self._known.items() if nodes is None}

    def _watched_by(self, pid: int) -> set[int] | None:
        nodes: set[int] = set()
        try:
            for descriptor in os.listdir(f"/proc/{pid}/fd"):
                try:
                    if os.readlink(f"/proc/{pid}/fd/{descriptor}") in _WATCHING:
                        nodes.update(self._marks_in(f"/proc/{pid}/fdinfo/{descriptor}"))
                except PermissionError:
                    raise
                except OSError:  # It has been closed, or its path is too long to show.
                    continue
        except PermissionError:
            return None
        except OSError:  # The process has ended.
            pass
        return nodes

    def _marks_in(self, path: str) -> list[int]:
        with open(path, "rb") as file:
            marks = [line.partition(b" " + self._device + b" ") for line in file]
        heads = [head.rpartition(b" ino:") for head, found, _ in marks if found]
        return [int(number, 16) if has_inode else EVERY_NODE for _, has_inode, number in heads]


def _cpu_time_ns(pid: int) -> int | None:
    try:
        return time.clock_gettime_ns(~pid << 3 | 2)  # what clock_getcpuclockid(3) returns on Linux
    except OSError:
        return None
