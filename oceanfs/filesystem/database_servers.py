"""Holds a database still for as long as its server runs. An idle PostgreSQL has none of its files open."""

import os
from contextlib import suppress

import trio

from oceanfs.filesystem.processes import Process
from oceanfs.syscalls import pidfd_open
from oceanfs.volume.files import READ
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.layers import is_local
from oceanfs.volume.units.directory_database import PID_FILE
from oceanfs.volume.working import WorkingCopy


class DatabaseServers:
    """Counts a server's pid file as open, until the process that made it ends."""

    def __init__(self, working: WorkingCopy) -> None:
        self._working = working
        self._nursery: trio.Nursery | None = None

    async def watch(self) -> None:
        async with trio.open_nursery() as self._nursery:
            await trio.sleep_forever()

    def note_creation(self, process: Process | None, ino: Ino, link: Link) -> None:
        if link.name == PID_FILE and is_local(ino) and process is not None and self._nursery is not None:
            with suppress(OSError):  # it has ended already
                ending = pidfd_open(process.pid)  # The process table may close its own while the server lives.
                self._working.files.opened(ino, READ)
                self._nursery.start_soon(self._close_at, ending, ino)

    async def _close_at(self, ending: int, ino: Ino) -> None:
        try:
            await trio.lowlevel.wait_readable(ending)
        finally:
            os.close(ending)
        if ino in self._working.files.open:  # a rename to a shared name gives it another number
            self._working.close(ino, READ, self)
