"""Notices when a git command begins and ends, so that its repository can be held still in between.

Every command of git's own opens `HEAD` or `.git` before it does anything else. A program that uses a library instead,
as many editors do, is in a command while it holds one of git's lock files. Any other program that deletes git's
own files, as `rm -rf` does, is in one until it stops: a piece of that would look like a branch deleted on purpose.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.processes import Process, ProcessTable
from oceanfs.runtime.signal import Signal
from oceanfs.volume.in_progress import RunningCommand
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.layers import is_local
from oceanfs.volume.units.repository import DOT_GIT, INDEX, LOCK, Repository
from oceanfs.volume.working import WorkingCopy

IDLE_S = 5.0
"""A command that has only read, and has opened no file for this long, is waiting in a pager or is a server."""
POLL_S, SLOW_POLL_S = 0.01, 0.1
"""The slow poll is for commands that began over IDLE_S ago, which may stay in an editor for hours."""
MAX_LOCK_S = 60.0
"""A lock file this old, from a process that this daemon cannot see, was left by a crash."""

_INDEX_LOCK = INDEX + LOCK
"""Commands that only read write this file too, to refresh the times in the index."""
_OPENED_FIRST = (b"HEAD", b"HEAD" + LOCK, DOT_GIT)


@dataclass(slots=True)
class _GitRun:
    process: Process
    active_s: float = 0.0
    has_locked_index: bool = False
    writers: set[Process] = field(default_factory=set)
    """The command's git processes that have written. `git gui` and `git daemon` leave that to short-lived ones."""


@dataclass(slots=True)
class _Removal:
    """A program other than git that is deleting files in one git directory."""

    top: Ino
    process: Process | None
    syncs: int
    active_s: float = 0.0


class GitCommands:
    """Tells the working copy which repositories have a git command running, from the files that processes open."""

    def __init__(self, working: WorkingCopy, processes: ProcessTable) -> None:
        self._layers, self._use, self._processes = working.layers, working.files.in_progress, processes
        self._runs: dict[Process, _GitRun] = {}
        """For each git process, the outermost command that it works for."""
        self._removals: dict[Ino, _Removal] = {}
        self._last_elsewhere: tuple[Process | None, Ino] | None = None
        """The last removal outside any git directory. `rm -r` makes many in one directory, and each is a climb."""
        self._names = working.names
        self._begun = Signal()
        self.holds_repositories = True

    async def watch(self) -> None:
        """Polls for the end of each command, since the kernel tells a filesystem nothing of a process's end."""
        while True:
            await self._begun.until(lambda: self._use.commands)
            await self._begun.until(self._has_young_command, trio.current_time() + SLOW_POLL_S)
            await trio.sleep(POLL_S)
            self._use.end_commands()

    def forget(self, process: Process) -> None:
        if (run := self._runs.pop(process, None)) is not None:
            run.writers.discard(process)

    def would_begin(self, process: Process | None, link: Link) -> bool:
        """Whether opening this name starts a command in a repository where none is running."""
        if link.name not in _OPENED_FIRST or (repository := Repository.at(self._layers.shared, link)) is None:
            return False
        self._use.end_commands()
        is_idle = all(command.unit != repository for command in self._use.commands)
        return is_idle and process is not None and self._processes.git_command_of(process) is not None

    def is_checking_out(self, process: Process | None) -> bool:
        """Whether the process is git, in a command that may change tracked files. Those first lock the index."""
        return process in self._runs and self._runs[process].has_locked_index

    def note_open(self, process: Process | None, ino: Ino, link: Link, *, is_writing: bool) -> None:
        run = self._runs.get(process) if process else None
        is_first_change = False
        if process is not None and run is not None:
            run.active_s = time.monotonic()
            run.has_locked_index |= link.name == _INDEX_LOCK
            if is_first_change := is_writing and link.name != _INDEX_LOCK and process not in run.writers:
                run.writers.add(process)
                process.is_awaited = run.process.is_awaited = True
        is_lock = is_writing and link.name.endswith(LOCK) and is_local(ino)
        if not (is_lock or is_first_change or link.name in _OPENED_FIRST):
            return
        if (repository := Repository.at(self._layers.shared, link)) is None:
            return
        if process is not None and (run := run or self._run_of(process)) is not None:
            self._begin(RunningCommand(repository, run.process.pid, time.time_ns(), partial(self._is_running, run)))
        if is_lock:
            if process is not None:
                process.is_awaited = True
            is_locked = partial(self._is_locked, ino, link, process, time.monotonic() + MAX_LOCK_S)
            self._begin(RunningCommand(repository, ino, time.time_ns(), is_locked))

    def note_removal(self, process: Process | None, ino: Ino, link: Link) -> None:
        """Call this before a name is deleted."""
        if not self.holds_repositories or is_local(ino) or process in self._runs or link.name == DOT_GIT:
            return
        if (process, link.parent) == self._last_elsewhere:
            return
        if (repository := Repository.at(self._layers.shared, link)) is None:
            self._last_elsewhere = process, link.parent
            return
        self._use.end_commands()
        if (removal := self._removals.get(repository.top)) is None:
            removal = self._removals[repository.top] = _Removal(repository.top, process, self._names.syncs)
        removal.process, removal.active_s = process, time.monotonic()
        self._begin(RunningCommand(repository, repository.top, time.time_ns(), partial(self._is_removing, removal)))

    def _is_removing(self, removal: _Removal) -> bool:
        """A removal ends with its process, with the repository, after a pause, or when somebody asks for a `sync`."""
        is_alive = removal.process is None or self._processes.is_alive(removal.process)
        if is_alive and removal.syncs == self._names.syncs and time.monotonic() < removal.active_s + IDLE_S:
            with suppress(MissingBlock):
                if removal.top in self._layers.shared:
                    return True
        self._removals.pop(removal.top, None)
        return False

    def _has_young_command(self) -> bool:
        return any(time.time_ns() - command.since_ns < IDLE_S * 10**9 for command in self._use.commands)

    def _run_of(self, process: Process) -> _GitRun | None:
        if (outermost := self._processes.git_command_of(process)) is None:
            return None
        run = self._runs[process] = self._runs.setdefault(outermost, _GitRun(outermost))
        run.active_s = time.monotonic()
        return run

    def _begin(self, command: RunningCommand) -> None:
        if not self.holds_repositories:
            return
        if all((each.unit, each.runner) != (command.unit, command.runner) for each in self._use.commands):
            self._use.commands.append(command)
            self._begun.fire()

    def _is_running(self, run: _GitRun) -> bool:
        return self._processes.is_alive(run.process) and (bool(run.writers) or time.monotonic() < run.active_s + IDLE_S)

    def _is_locked(self, lock: Ino, link: Link, owner: Process | None, until_s: float) -> bool:
        if self._layers.local.entry(*link) != lock:
            return False
        return time.monotonic() < until_s if owner is None else self._processes.is_alive(owner)
