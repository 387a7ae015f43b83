"""Finds the open files that a lock guards: the locked file, and those that its program's process group has open."""

import os
from collections.abc import Awaitable, Callable, Collection, Container, Mapping
from contextlib import suppress
from dataclasses import dataclass

from oceanfs.filesystem.nodes import NodeTable
from oceanfs.filesystem.programs import FileHandle
from oceanfs.volume.inode import Ino
from oceanfs.volume.units.kinds import unit_opened_at
from oceanfs.volume.units.plain import PlainFile
from oceanfs.volume.working import WorkingCopy

UNKNOWN_GROUP = 0
"""The group of a process that has ended or cannot be seen. It may be any."""


def group_of(pid: int) -> int:
    with suppress(OSError):
        return os.getpgid(pid) if pid else UNKNOWN_GROUP
    return UNKNOWN_GROUP


def group_of_opener(handle: FileHandle) -> int:
    return UNKNOWN_GROUP if handle.opener is None else group_of(handle.opener.pid)


def is_plain(working: WorkingCopy, ino: Ino) -> bool:
    """Whether a shared file stands by itself. The files of a database are whole only as its own rules say."""
    link = (shared := working.layers.shared).first_link(ino)
    return link is not None and isinstance(unit_opened_at(shared, link), PlainFile)


@dataclass(frozen=True, slots=True)
class OpenFiles:
    """What locks need of a front end."""

    nodes: NodeTable
    handles: Mapping[int, FileHandle]
    drop_pages: Callable[[int], Awaitable[None]]
    """Has a node's mapped pages written back, and returns once nothing of it is cached."""
    has_unread_requests: Callable[[], bool]
    note_locked: Callable[[int, FileHandle, Container[Ino]], None]
    """Is told that a thread has locked a handle, and of the files that are written under that lock."""
    has_writers: bool = True
    """Whether files are written through these handles, and not only locked."""
    extend: Callable[[int, int, bytes], Awaitable[None]] | None = None
    """Gives a node's new size, and its last byte, to a front end that caches sizes."""

    def guarded(
        self, locked: Collection[int], groups: Collection[int], among: Callable[[Ino], object]
    ) -> dict[int, Ino]:
        """Returns by node those of the chosen open files that are `locked`, or are open in one of the groups."""

        def is_guarded(handle: FileHandle) -> bool:
            return handle.node in locked or (bool(groups) and group_of_opener(handle) in {UNKNOWN_GROUP, *groups})

        inos = (
            (each, self.nodes.ino(each.node)) for each in self.handles.values() if each.node not in self.nodes.virtual
        )
        return {handle.node: ino for handle, ino in inos if among(ino) and is_guarded(handle)}
