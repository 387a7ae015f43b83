"""Takes the volume's own locks for callers that have no open file. Each is a `flock` on the whole file."""

import errno
import os
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from itertools import count

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.locks.device_locks import DeviceLocks
from oceanfs.filesystem.locks.file_locks import LockCall
from oceanfs.filesystem.locks.open_files import OpenFiles
from oceanfs.filesystem.nodes import FIRST_SPARE_NODE, NodeTable
from oceanfs.filesystem.programs import FileHandle
from oceanfs.locking.ranges import LAST_BYTE, LockRange
from oceanfs.volume.files import READ
from oceanfs.volume.inode import FsError, Ino, Link
from oceanfs.volume.layers import Layers

MAX_LOCKS = 256


class _NamedNodes(NodeTable):
    """Nodes that each stand for the file that has a name, so that a lock passes to each save of it."""

    def __init__(self, layers: Layers) -> None:
        super().__init__(lambda link: None, lambda parent, name: None)
        self._layers = layers
        self.files: dict[int, tuple[Link, Ino]] = {}
        """For each node, the name and the last inode that had it."""

    def ino(self, node: int) -> Ino:
        link, ino = self.files[node]
        with suppress(MissingBlock):
            ino = self._layers.lookup(*link) or ino
        self.files[node] = link, ino
        return ino


class PathLocks:
    """One more front end of the device's locks, so that these exclude the mount's and the other devices'."""

    def __init__(self, layers: Layers, locks: DeviceLocks) -> None:
        self._nodes, self._numbers = _NamedNodes(layers), count(2 * FIRST_SPARE_NODE)  # which no node of the mount has
        self._handles: dict[int, FileHandle] = {}
        opened = OpenFiles(self._nodes, self._handles, _drop_no_pages, bool, lambda *_: None, has_writers=False)
        self._locks = locks.attach(opened)

    def __iter__(self) -> Iterator[Ino]:
        """Yields the files that are locked."""
        return map(self._nodes.ino, self._handles)

    @asynccontextmanager
    async def holding(self, link: Link, ino: Ino, *, is_exclusive: bool) -> AsyncIterator[None]:
        """Raises EAGAIN if a lock is in the way."""
        if len(self._handles) >= MAX_LOCKS:
            raise FsError(errno.ENOLCK)
        node = next(self._numbers)
        self._nodes.files[node], self._handles[node] = (link, ino), FileHandle(node, READ, os.getuid(), link=link)
        try:
            wanted = LockRange(0, LAST_BYTE, is_exclusive)
            await self._locks.lock(LockCall(node, node, owner=object(), pid=0, range=wanted, is_flock=True))
            yield
        finally:
            self._locks.note_release(node, node)
            del self._nodes.files[node], self._handles[node]


async def _drop_no_pages(node: int) -> None:
    pass
