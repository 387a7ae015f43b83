"""Keeps a read that is waiting for the network from holding up a write to the same file.

The kernel locks the pages that it has asked for until the read is answered. A write to them waits for that lock, and so
does dropping them, as a truncation does, or any `stat` after a change. The mount never hears of that wait. So a read
looks for the signs of one, and gives its pages back by failing with EINTR.

A read of several pages is the kernel's read-ahead, whose failure no program sees: the kernel asks again for the one
page that it needs. The failure of that second read does reach the program, so it is left for when no data is coming.
"""

import errno
import math
import os
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.nodes import NodeTable
from oceanfs.filesystem.programs import FileHandle
from oceanfs.volume.inode import FsError, Ino
from oceanfs.workspace.workspace import Workspace

PAGE_BYTES = os.sysconf("SC_PAGE_SIZE")
LOOK_S = 0.05
SILENCE_S = 0.5
"""A program's own read is interrupted only after no block has come for this long."""
NOTICE_S = 2.0
"""A write that was announced this long before a read began may still be waiting for its pages."""


class StalledReads:
    """Fetches the blocks for a read, and interrupts the read if a write seems to be waiting for its pages."""

    def __init__(self, workspace: Workspace, nodes: NodeTable) -> None:
        self._working, self._fetcher, self._nodes = workspace.working, workspace.fetcher, nodes
        self._wanted_s: dict[int, float] = {}
        self._threads = trio.CapacityLimiter(4)

    def note_wanted(self, node: int) -> None:
        """Records that the kernel is about to lock pages of this open file."""
        if node not in self._nodes.virtual:
            self._wanted_s[node] = trio.current_time()

    def note_privilege_check(self, node: int) -> None:
        """Records a coming write. The only notice of one is that the kernel first asks for the file's capabilities."""
        access = None if node in self._nodes.virtual else self._working.files.open.get(self._nodes.ino(node))
        if access is not None and access.overwriting:
            self._wanted_s[node] = trio.current_time()

    def note_closed(self, node: int) -> None:
        if self._nodes.ino(node) not in self._working.files.open:
            self._wanted_s.pop(node, None)

    async def fetch(self, missing: MissingBlock, handle: FileHandle, offset: int, size_bytes: int) -> None:
        """Fetches a block for a read, and returns when the read is worth running again."""
        handle.stalled_s = min(handle.stalled_s, trio.current_time())
        failure: Exception | None = None

        async def supply() -> None:
            nonlocal failure
            try:
                await self._fetcher.fetch_missing(missing)
            except Exception as error:  # the caller must get it by itself, and not in a group
                failure = error
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(supply)
            failure = await self._until_in_the_way(handle, offset, size_bytes)
            nursery.cancel_scope.cancel()
        if failure is not None:
            raise failure

    async def _until_in_the_way(self, handle: FileHandle, offset: int, size_bytes: int) -> FsError | None:
        """Waits until the read blocks a write. Returns its error, or None if the file now ends before the read."""
        began_s, first = trio.current_time(), self._working.stat(self._nodes.ino(handle.node))
        while True:
            await trio.sleep(LOOK_S)
            try:
                inode = self._working.stat(ino := self._nodes.ino(handle.node))
            except (FsError, MissingBlock):
                continue
            if inode.content.size_bytes <= offset:
                return None
            if (inode.mtime_ns, inode.content.size_bytes) != (first.mtime_ns, first.content.size_bytes):
                self.note_wanted(handle.node)
            is_wanted = self._wanted_s.get(handle.node, -math.inf) > began_s - NOTICE_S
            has_last_page = offset + size_bytes > inode.content.size_bytes
            if not is_wanted and not (has_last_page and self._is_open_to_append(ino)):
                continue
            if size_bytes > PAGE_BYTES:
                return FsError(errno.EINTR)
            if trio.current_time() - max(handle.stalled_s, self._fetcher.last_data_s) >= SILENCE_S:
                if await self._may_be_mapped(handle):
                    await trio.sleep_forever()  # the kernel would end the program with SIGBUS
                return FsError(errno.EINTR)

    def _is_open_to_append(self, ino: Ino) -> bool:
        """Whether an append may come. It comes with no notice, and needs only the page in which the file ends."""
        access = self._working.files.open.get(ino)
        return access is not None and access.writing > access.overwriting

    async def _may_be_mapped(self, handle: FileHandle) -> bool:
        """Whether the opener may map the file. It asks in a thread, as the program may hold the lock on its maps."""
        if handle.opener is None:
            return True
        asking = partial(_may_map, handle.opener.pid, handle.node)
        return await trio.to_thread.run_sync(asking, abandon_on_cancel=True, limiter=self._threads)


def _may_map(pid: int, node: int) -> bool:
    with suppress(OSError):
        mappings = Path(f"/proc/{pid}/maps").read_bytes().splitlines()
        return not mappings or any(line.split()[4] == b"%d" % node for line in mappings)
    return True
