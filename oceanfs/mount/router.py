"""Sends each request to the handlers of the folder that its node or its handle belongs to.

Until a nested folder is shown, pyfuse3 calls the top folder's handlers directly, and this costs nothing.
"""

import errno
import stat
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, RequestContext

from oceanfs.filesystem.nodes import NodeTable
from oceanfs.mount.raw_requests import TAKEN_NODE, RawRequests
from oceanfs.mount.replies import attributes
from oceanfs.volume.inode import Inode, Owner, own_directory

_BY_NODE = (
    *("lookup", "setattr", "readlink", "mknod", "mkdir", "unlink", "rmdir", "symlink", "open", "opendir", "create"),
    *("setxattr", "getxattr", "listxattr", "removexattr"),
)
_BY_HANDLE = ("read", "write", "flush", "fsync", "readdir", "fsyncdir")
_CLOSING = ("release", "releasedir")
_CHANGING = (
    *("setattr", "mknod", "mkdir", "unlink", "rmdir", "symlink", "rename", "link", "open", "create", "write"),
    *("setxattr", "removexattr"),
)
_NO_FOLDER: Inode = own_directory(0)._replace(mode=stat.S_IFDIR | 0o700, links=1)

_Handler = Callable[..., Awaitable[Any]]


class FolderRouter:
    """What pyfuse3 takes for the mount's `Operations`."""

    def __init__(self, owner: Owner) -> None:
        self._owner = owner
        self._handlers: dict[NodeTable, Any] = {}

    def add(self, nodes: NodeTable, handlers: object) -> None:
        """The first to be added is the top folder."""
        if not self._handlers:
            self._top, self._shared = nodes, nodes.shared
            for name in dir(pyfuse3.Operations):
                if not name.startswith("__"):
                    setattr(self, name, getattr(handlers, name))
        self._handlers[nodes] = handlers

    def remove(self, nodes: NodeTable) -> None:
        del self._handlers[nodes]

    def begin_routing(self) -> None:
        routes = {name: self._by_node(name) for name in _BY_NODE}
        routes |= {name: self._by_handle(name) for name in (*_BY_HANDLE, *_CLOSING)}
        routes |= {"getattr": self._getattr, "forget": self._forget, "link": self._link, "rename": self._rename}
        for name, route in routes.items():
            setattr(self, name, route)

    @contextmanager
    def paused(self, raw: RawRequests) -> Iterator[None]:
        """Holds back the requests that change something, and routes them afterwards."""
        resumed = trio.Event()

        async def later(name: str, *arguments: object) -> object:
            with raw.keeping_transfer():
                await resumed.wait()
            return await getattr(self, name)(*arguments)

        for name in _CHANGING:
            setattr(self, name, partial(later, name))
        try:
            yield
        finally:
            self.begin_routing()
            resumed.set()

    def _of_node(self, node: int) -> Any:
        """A node of a folder that has stopped is stale, so the kernel looks its name up again."""
        if (handlers := self._handlers.get(self._shared.owners.get(node, self._top))) is None:
            raise pyfuse3.FUSEError(errno.EIO if node in self._shared.lenders else errno.ESTALE)
        return handlers

    def _by_node(self, name: str) -> _Handler:
        def route(node: int, *arguments: object) -> Any:
            return getattr(self._of_node(node), name)(node, *arguments)

        return route

    def _by_handle(self, name: str) -> _Handler:
        def route(fh: int, *arguments: object) -> Any:
            handlers = self._handlers.get(self._shared.handles.get(fh, self._top))
            return self._orphaned(name, fh) if handlers is None else getattr(handlers, name)(fh, *arguments)

        return route

    async def _orphaned(self, name: str, fh: int) -> None:
        if name not in _CLOSING:
            raise pyfuse3.FUSEError(errno.EIO)
        del self._shared.handles[fh]

    async def _getattr(self, node: int, ctx: RequestContext) -> EntryAttributes:
        """The directory of a folder that is not running can still be listed in its parent, and moved."""
        if node in self._shared.lenders and self._shared.owners[node] not in self._handlers:
            entry = attributes(node, _NO_FOLDER, self._owner)
            entry.attr_timeout = 0
            return entry
        found: EntryAttributes = await self._of_node(node).getattr(node, ctx)
        return found

    async def _forget(self, forgotten: Sequence[tuple[int, int]]) -> None:
        for node, lookups in forgotten[:1] if forgotten[0][0] == TAKEN_NODE else forgotten:
            nodes = self._shared.counter_of(node)
            if (handlers := self._handlers.get(nodes)) is None:
                nodes.forget(node, lookups)
            else:
                await handlers.forget([(node, lookups)])

    def _link(self, node: int, parent: int, *arguments: object) -> Any:
        return self._of_both(node, parent).link(node, parent, *arguments)

    def _rename(self, old_parent: int, old_name: bytes, new_parent: int, *arguments: object) -> Any:
        return self._of_both(old_parent, new_parent).rename(old_parent, old_name, new_parent, *arguments)

    def _of_both(self, one: int, other: int) -> Any:
        """Between two folders `mv` copies, as it does between two filesystems."""
        if (handlers := self._of_node(one)) is not self._of_node(other):
            raise pyfuse3.FUSEError(errno.EXDEV)
        return handlers
