"""Finds the process behind each request. A request names only a thread, and the kernel reuses those numbers.

Of /proc, only `status` is read. Most of its other files wait for a lock that a process holds while it starts a program,
which may be just when it is waiting for this mount.
"""

import os
import select
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from oceanfs.syscalls import pidfd_open

MAX_PROCESSES = 256
"""Each known process takes a descriptor. Past this many, the one that has been idle longest is forgotten."""
MAX_THREADS = 1024
_MAX_ANCESTORS = 64


class _Status(NamedTuple):
    name: bytes
    pid: int
    parent: int


@dataclass(eq=False, slots=True)
class Process:
    """A process that has made a request. Its `descriptor` is a pidfd, which tells when it ends."""

    pid: int
    descriptor: int
    threads: list[int] = field(default_factory=list)
    is_forgotten: bool = False
    is_awaited: bool = False
    """Whether something is held until the process ends. If so, it is the last to be forgotten while it lives."""


class ProcessTable:
    """The processes that have lately made requests, by the numbers of their threads."""

    def __init__(self, on_forget: Callable[[Process], None]) -> None:
        self._on_forget = on_forget
        self._by_thread: dict[int, Process] = {}
        self._by_descriptor: dict[int, Process] = {}
        """Every known process, with the one that was used last at the end."""
        self._endings = select.poll()

    def of(self, thread: int) -> Process | None:
        """Returns a thread's process, or None if this daemon cannot see it, as in another PID namespace."""
        self._forget_ended()
        if (process := self._by_thread.get(thread) or self._meet(thread)) is not None:
            self._by_descriptor[process.descriptor] = self._by_descriptor.pop(process.descriptor)
        return process

    def is_alive(self, process: Process) -> bool:
        self._forget_ended()
        return not process.is_forgotten

    def git_command_of(self, process: Process) -> Process | None:
        """If the process is git, returns the outermost git above it. One command runs others, also through scripts."""
        status, outermost = _status_of(process.pid), process.pid
        if status is None or not _is_git(status):
            return None
        for _ in range(_MAX_ANCESTORS):
            if (status := _status_of(status.parent)) is None:
                break
            if _is_git(status):
                outermost = status.pid
        return self.of(outermost)

    def close(self) -> None:
        for process in list(self._by_descriptor.values()):
            self._forget(process)

    def _meet(self, thread: int) -> Process | None:
        if (status := _status_of(thread)) is None:
            return None
        if (process := self._by_thread.get(status.pid)) is None:
            try:
                process = Process(status.pid, pidfd_open(status.pid))
            except OSError:
                return None
            if len(self._by_descriptor) >= MAX_PROCESSES:
                self._forget(min(self._by_descriptor.values(), key=lambda each: each.is_awaited))
            self._by_descriptor[process.descriptor] = self._by_thread[process.pid] = process
            self._endings.register(process.descriptor, select.POLLIN)
        if thread != process.pid:
            self._by_thread[thread] = process
            process.threads.append(thread)
            if len(process.threads) > MAX_THREADS:
                self._by_thread.pop(process.threads.pop(0), None)
        return process

    def _forget_ended(self) -> None:
        for descriptor, _ in self._endings.poll(0):
            self._forget(self._by_descriptor[descriptor])

    def _forget(self, process: Process) -> None:
        process.is_forgotten = True
        for thread in (process.pid, *process.threads):
            self._by_thread.pop(thread, None)
        del self._by_descriptor[process.descriptor]
        self._endings.unregister(process.descriptor)
        os.close(process.descriptor)
        self._on_forget(process)


def _is_git(status: _Status) -> bool:
    return status.name == b"git" or status.name.startswith(b"git-")


def _status_of(thread: int) -> _Status | None:
    with suppress(OSError, KeyError), open(f"/proc/{thread}/status", "rb", buffering=0) as file:
        lines = file.read(512).split(b"\n")
        fields = {name: value for name, _, value in (line.partition(b":\t") for line in lines)}
        return _Status(fields[b"Name"], int(fields[b"Tgid"]), int(fields[b"PPid"]))
    return None
