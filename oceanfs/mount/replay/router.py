"""Stands between pyfuse3 and the handlers, and sends the helper's requests to the script.

Every other request goes to its ordinary handler. The commonest pay one test of a set for that, and those that have no
caller, such as `read` and `write`, pay nothing. The rest are checked, so that a replay cannot mislead their programs.
"""

import errno
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, RequestContext, SetattrFields

from oceanfs.blocks.names import MissingBlock
from oceanfs.mount.invalidation import Invalidator
from oceanfs.mount.operations import FOR_EXEC
from oceanfs.mount.replay.answers import REFUSED
from oceanfs.mount.replay.replayer import Replayer
from oceanfs.volume.inode import Link

_EXEC_WAIT_S = 1.0
_NAMES_AT = {
    **dict.fromkeys(("create", "mkdir", "mknod", "symlink", "unlink", "rmdir"), (0,)),
    "link": (1,),
    "rename": (0, 2),
}
"""For each request that changes names, the places of the arguments that are a directory followed by a name."""

_Handler = Callable[..., Awaitable[Any]]


class ReplayRouter:
    """What pyfuse3 takes for the mount's `Operations`."""

    def __init__(self, ordinary: pyfuse3.Operations, replayer: Replayer, invalidator: Invalidator) -> None:
        self._ordinary: Any = ordinary
        self._answers: Any = replayer.answers
        self._backlog, self._watchers, self._helpers = replayer.backlog, replayer.watchers, replayer.helper.processes
        self._callers, self._contested, self._loans = (
            self._watchers.callers,
            self._answers.contested,
            self._answers.loans,
        )
        self._invalidator, self._nodes, self._uid = invalidator, invalidator.nodes, os.getuid()
        for name in dir(pyfuse3.Operations):
            if not hasattr(self, name):
                setattr(self, name, getattr(ordinary, name))
        for name, places in _NAMES_AT.items():
            setattr(self, name, self._changing_names(name, places))

    def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> Any:
        if ctx.pid in self._callers and name not in self._contested:
            return self._ordinary.lookup(parent, name, ctx)
        if ctx.pid in self._helpers or name not in self._contested:
            return self._handlers_for(ctx).lookup(parent, name, ctx)
        return self._lookup_uncached(parent, name, ctx)

    def getattr(self, node: int, ctx: RequestContext) -> Any:
        return (self._ordinary if ctx.pid in self._callers else self._handlers_for(ctx)).getattr(node, ctx)

    def getxattr(self, node: int, name: bytes, ctx: RequestContext) -> Any:
        return (self._answers if ctx.pid in self._helpers else self._ordinary).getxattr(node, name, ctx)

    def statfs(self, ctx: RequestContext) -> Any:
        return (self._answers if ctx.pid in self._helpers else self._ordinary).statfs(ctx)

    def opendir(self, node: int, ctx: RequestContext) -> Any:
        self._watchers.note_listing(node, ctx.pid)
        return self._ordinary.opendir(node, ctx)

    def open(self, node: int, flags: int, ctx: RequestContext) -> Any:
        if ctx.pid in self._helpers:
            return self._answers.open(node, flags, ctx)
        if self._loans and (flags & os.O_ACCMODE != os.O_RDONLY or flags & os.O_TRUNC):
            self._check_loan(node, ctx)
        if flags & FOR_EXEC and self._answers.script is not None:
            return self._open_to_run(node, flags, ctx)
        return self._ordinary.open(node, flags, ctx)

    def setattr(
        self, node: int, given: EntryAttributes, fields: SetattrFields, fh: int | None, ctx: RequestContext
    ) -> Any:
        if ctx.pid in self._helpers:
            return self._answers.setattr(node, given, fields, fh, ctx)
        if node in self._loans and fh is None:
            self._check_loan(node, ctx, unless_owned=not fields.update_size)
        return self._ordinary.setattr(node, given, fields, fh, ctx)

    def setxattr(self, node: int, name: bytes, value: bytes, ctx: RequestContext) -> Any:
        self._check_xattr(node, name, ctx)
        return self._ordinary.setxattr(node, name, value, ctx)

    def removexattr(self, node: int, name: bytes, ctx: RequestContext) -> Any:
        self._check_xattr(node, name, ctx)
        return self._ordinary.removexattr(node, name, ctx)

    def _changing_names(self, operation: str, places: tuple[int, ...]) -> _Handler:
        ordinary, scripted = getattr(self._ordinary, operation), getattr(self._answers, operation, _refuse)
        backlog, helpers, loans = self._backlog, self._helpers, self._loans

        async def handle(*arguments: Any) -> Any:
            if arguments[-1].pid in helpers:
                return await scripted(*arguments)
            for place in places if loans else ():
                self._check_loan(arguments[place], arguments[-1])
            result = await ordinary(*arguments)
            if backlog.is_waiting:
                self._note_local_change([arguments[place : place + 2] for place in places])
            return result

        return handle

    def _note_local_change(self, names: list[Any]) -> None:
        links = [Link(self._nodes.ino(parent), name) for parent, name in names if parent not in self._nodes.virtual]
        # The kernel has moved what it had cached, and that may not be what the volume had under the name.
        is_stale = len(links) > 1 and any(map(self._backlog.is_kept, links))
        for link in links:
            self._backlog.note_local_change(link)
            if is_stale:
                self._invalidator.entry(link)

    def _handlers_for(self, ctx: RequestContext) -> Any:
        if ctx.pid in self._helpers:
            return self._answers
        self._watchers.note_caller(ctx.pid)
        return self._ordinary

    async def _lookup_uncached(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        entry: EntryAttributes = await self._ordinary.lookup(parent, name, ctx)
        entry.entry_timeout = 0
        return entry

    async def _open_to_run(self, node: int, flags: int, ctx: RequestContext) -> FileInfo:
        """Waits while the helper has the file open for writing, since running it would then fail with ETXTBSY."""
        script = self._answers.script
        if script is not None and node in self._nodes.nodes_of(script.subject):
            with trio.move_on_after(_EXEC_WAIT_S):
                await self._answers.script_ended.wait()
        opened: FileInfo = await self._ordinary.open(node, flags, ctx)
        return opened

    def _check_xattr(self, node: int, name: bytes, ctx: RequestContext) -> None:
        if ctx.pid in self._helpers:
            raise pyfuse3.FUSEError(REFUSED)
        if node in self._loans:
            self._check_loan(node, ctx, unless_owned=not name.startswith(b"user."))

    def _check_loan(self, node: int, ctx: RequestContext, *, unless_owned: bool = False) -> None:
        """Refuses a change that the kernel let through only because of what the helper was shown."""
        with suppress(MissingBlock):
            is_on_loan = ctx.uid == self._uid and self._answers.is_on_loan(node)
            if is_on_loan and not (unless_owned and self._answers.is_owned(node)):
                raise pyfuse3.FUSEError(errno.EPERM if unless_owned else errno.EACCES)


async def _refuse(*_: object) -> None:
    raise pyfuse3.FUSEError(REFUSED)
