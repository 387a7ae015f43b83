"""Tells the kernel what other devices changed, so that it can cache everything else.

A notification can block on a lock that a request holds. So they are sent from a thread that no handler waits for.
"""

import errno
import logging
from collections.abc import Callable, Container
from functools import partial
from itertools import filterfalse, product

import pyfuse3
import trio

from oceanfs.filesystem.nodes import MountNodes, NodeTable
from oceanfs.runtime.signal import Signal
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Link

log = logging.getLogger(__name__)


class KernelNotifications:
    """Sends one mount's notifications, most of them through a queue."""

    def __init__(self) -> None:
        self._queue: list[Callable[[], None]] = []
        self._queued = Signal()
        self._sending, self._writing_back = trio.Lock(), trio.Lock()
        self._is_closed = False

    async def write_back(self, node: int) -> None:
        """Returns once the kernel has written back a file's dirty pages.

        A handler may wait for this. It goes past the queue, and needs no lock but those of the file's pages.
        """
        await self._send_past_queue(partial(pyfuse3.invalidate_inode, node))

    async def extend(self, node: int, size_bytes: int, last_byte: bytes) -> None:
        """Tells the kernel that a file has grown, which it believes only with some of the data.

        It would ask, but it ignores an answer that a write or an invalidation overtakes. The read then ends early.
        """
        await self._send_past_queue(partial(pyfuse3.notify_store, node, size_bytes - 1, last_byte))

    async def _send_past_queue(self, notification: Callable[[], None]) -> None:
        async with self._writing_back:
            if not self._is_closed:
                await trio.to_thread.run_sync(_notify, [notification])

    async def run(self) -> None:
        while True:
            await self._queued.until(lambda: self._queue)
            await self.send()

    async def close(self) -> None:
        """Sends what is queued, and then no more. It must finish while requests are still being served."""
        await self.send()
        async with self._writing_back:
            self._is_closed = True
        await self.send()

    def add(self, notification: Callable[[], None]) -> None:
        self._queue.append(notification)
        if len(self._queue) == 1:
            self._queued.fire()

    async def send(self) -> None:
        async with self._sending:
            batch, self._queue = self._queue, []
            if batch and not self._is_closed:
                await trio.to_thread.run_sync(_notify, batch)


class Invalidator:
    """Makes the kernel drop the names, attributes and content that it has cached of one folder."""

    def __init__(self, shared: MountNodes, notifications: KernelNotifications) -> None:
        self.nodes = NodeTable(self.entry, self._entry_in, shared)
        self._add, self.send, self.write_back = notifications.add, notifications.send, notifications.write_back

    def entry(self, link: Link) -> None:
        for parent in filterfalse(self.nodes.is_lent, self.nodes.nodes_of(link.parent)):
            self._entry_in(parent, link.name)

    def _entry_in(self, parent: int, name: bytes) -> None:
        self._add(partial(pyfuse3.invalidate_entry, parent, name))

    def attributes_of(self, node: int) -> None:
        self._add(partial(pyfuse3.invalidate_inode, node, attr_only=True))

    def content_of(self, node: int) -> None:
        """Drops a file's cached content. That also makes the kernel write back the file's dirty pages."""
        self._add(partial(pyfuse3.invalidate_inode, node))

    async def show(
        self, changes: list[InodeChange], spared: Container[Link] = (), *, reports_deletions: bool = False
    ) -> None:
        """Drops all that is cached of these changes, but for the `spared` names.

        With `reports_deletions`, a watcher of a deleted file is told that it has gone. No other event can be had so.
        """
        for change in changes if reports_deletions else ():
            if change.new is None and change.old is not None and not change.old.is_directory:
                for link, node in product(change.unlinked, self.nodes.nodes_of(change.ino)):
                    for parent in self.nodes.nodes_of(link.parent):
                        self._add(partial(pyfuse3.invalidate_entry, parent, link.name, deleted=node))
        for change in changes:
            for link in (*change.unlinked, *change.linked):
                if link not in spared:
                    self.entry(link)
            for node in self.nodes.nodes_of(change.ino):
                # A deleted file that is still open keeps its pages.
                (self.content_of if change.content_changed and change.new else self.attributes_of)(node)
        await self.send()


def _notify(batch: list[Callable[[], None]]) -> None:
    for notification in batch:
        try:
            notification()
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENODEV, errno.EBADF):  # not cached, or no longer mounted
                log.warning("the kernel refused an invalidation: %s", error)
