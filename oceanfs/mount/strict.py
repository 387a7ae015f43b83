"""Handles the requests of `mount --strict`, which wait for the voters."""

import errno
import os
import stat
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, RequestContext, SetattrFields

from oceanfs.btree.tree import Tree
from oceanfs.errors import OceanError
from oceanfs.filesystem.nodes import Virtual
from oceanfs.filesystem.programs import FileHandle
from oceanfs.mount.extended_operations import ExtendedOperations
from oceanfs.mount.invalidation import Invalidator
from oceanfs.mount.raw_requests import RawRequest, RawRequests
from oceanfs.mount.replies import fuse_error
from oceanfs.volume.companions import SUFFIXES
from oceanfs.volume.inode import FsError, Ino, Inode, Link, Owner
from oceanfs.volume.keys import KeyKind, key_for
from oceanfs.volume.layers import is_local
from oceanfs.volume.names import Names
from oceanfs.volume.records import Records
from oceanfs.workspace.guards import Guard, KeyCondition
from oceanfs.workspace.strict_calls import StrictCalls, StrictCreation
from oceanfs.workspace.workspace import Workspace

T = TypeVar("T")

_Making = Callable[[Names], Ino]

SECOND_LOOKUP_S = 0.5
MAX_ATTEMPTS = 8


@contextmanager
def _as_request(operation: str) -> Iterator[None]:
    try:
        yield
    except pyfuse3.FUSEError:
        raise
    except Exception as error:
        raise fuse_error(operation, error) from None


def _uncached(entry: EntryAttributes) -> EntryAttributes:
    entry.entry_timeout = entry.attr_timeout = 0
    return entry


class StrictOperations(ExtendedOperations):
    """Handlers that read only committed state and commit each change. The kernel caches nothing of their answers."""

    def __init__(
        self, workspace: Workspace, strict_calls: StrictCalls, owner: Owner, invalidator: Invalidator, raw: RawRequests
    ) -> None:
        super().__init__(workspace, owner, invalidator, raw)
        self._strict_calls = strict_calls
        self.programs.git.holds_repositories = False
        self._written: set[int] = set()
        """The handles whose file has changed since it last committed."""
        self._refused: dict[tuple[int, int, bytes], float] = {}

    async def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        """Looks a name up afresh. If that fails for a name that the kernel knows, its second try fails at once."""
        if self._refused.pop((ctx.pid, parent, name), 0) > trio.current_time():
            raise pyfuse3.FUSEError(errno.EIO)
        began_s = trio.current_time()
        try:
            await self._refresh("lookup")
        except pyfuse3.FUSEError:
            if self._is_known(parent, name):
                now_s = trio.current_time()
                self._refused = {key: until_s for key, until_s in self._refused.items() if until_s > now_s}
                # There may be no second try, so a failure that took no time must leave no refusal for another call.
                self._refused[ctx.pid, parent, name] = now_s + min(SECOND_LOOKUP_S, now_s - began_s)
            raise
        return _uncached(await super().lookup(parent, name, ctx))

    async def getattr(self, node: int, ctx: RequestContext) -> EntryAttributes:
        return _uncached(await super().getattr(node, ctx))

    async def opendir(self, node: int, ctx: RequestContext) -> int:
        await self._refresh("opendir")
        return await super().opendir(node, ctx)

    async def open(self, node: int, flags: int, ctx: RequestContext) -> FileInfo:
        await self._refresh("open")
        info = await super().open(node, flags, ctx)
        if flags & os.O_TRUNC:
            self._written.add(info.fh)
        return info

    async def write(self, fh: int, offset: int, data: bytes) -> int:
        self._written.add(fh)
        return await super().write(fh, offset, data)

    async def flush(self, fh: int) -> None:
        if fh in self._written:
            self._written.discard(fh)
            self._working.files.emptied_ns.pop(self._nodes.ino(self._files[fh].node), None)
            await self.fsync(fh, False)

    async def release(self, fh: int) -> None:
        self._written.discard(fh)
        await super().release(fh)

    async def fsync(self, fh: int, datasync: bool) -> None:
        with _as_request("fsync"):
            self._finish(fh)
            await self._strict_calls.flush()

    fsyncdir = fsync

    async def setattr(
        self, node: int, given: EntryAttributes, fields: SetattrFields, fh: int | None, ctx: RequestContext
    ) -> EntryAttributes:
        entry = await super().setattr(node, given, fields, fh, ctx)
        await self.fsync(fh or 0, False)
        return _uncached(entry)

    async def setxattr(self, node: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        await self._committed(super().setxattr(node, name, value, ctx))

    async def removexattr(self, node: int, name: bytes, ctx: RequestContext) -> None:
        await self._committed(super().removexattr(node, name, ctx))

    async def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        await self._committed(super().unlink(parent, name, ctx))

    async def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        await self._committed(super().rmdir(parent, name, ctx))

    async def rename(
        self, old_parent: int, old_name: bytes, new_parent: int, new_name: bytes, flags: int, ctx: RequestContext
    ) -> None:
        await self._committed(super().rename(old_parent, old_name, new_parent, new_name, flags, ctx))

    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        if name.endswith(SUFFIXES) and not flags & os.O_EXCL:
            # An open database keeps only the companions made in the working copy, so it would shut this one out.
            info, entry = await super().create(parent, name, mode, flags, ctx)
            self._written.add(info.fh)
            return info, entry
        with _as_request("create"), self.programs.creating(self._link(parent, name), ctx.pid):
            await self._workspace.make_room(0)
            try:
                inode = self._new_inode(stat.S_IFREG | stat.S_IMODE(mode), ctx)
                ino = await self._create(parent, name, inode, ctx.umask)
            except FsError as error:
                if error.errno == errno.EEXIST and not flags & os.O_EXCL:
                    raise FsError(errno.ESTALE) from None  # the kernel then opens the file that the other device made
                raise
            return await self.fetcher.retrying(self._open_new, ino, flags, ctx)

    async def mknod(self, parent: int, name: bytes, mode: int, rdev: int, ctx: RequestContext) -> EntryAttributes:
        with _as_request("mknod"):
            await self._workspace.make_room(0)
            inode = self._new_inode(mode, ctx)._replace(rdev=rdev)
            return await self._made(self._create(parent, name, inode, ctx.umask))

    async def mkdir(self, parent: int, name: bytes, mode: int, ctx: RequestContext) -> EntryAttributes:
        if parent in self._nodes.virtual:
            return await self._committed(super().mkdir(parent, name, mode, ctx))
        with _as_request("mkdir"):
            await self._workspace.make_room(0)
            return await self._made(self._create(parent, name, self._new_inode(mode, ctx), ctx.umask))

    async def symlink(self, parent: int, name: bytes, target: bytes, ctx: RequestContext) -> EntryAttributes:
        with _as_request("symlink"), self.programs.creating(self._link(parent, name), ctx.pid):
            await self._workspace.make_room(0)
            return await self._made(self._create(parent, name, self._new_symlink(target, ctx)))

    async def link(self, node: int, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        with _as_request("link"):
            link = self._link(parent, name)
            if node in self._nodes.virtual:
                raise FsError(errno.EXDEV)
            with self._linking(node, link, ctx):
                ino = await self._exclusively(
                    link, lambda names: names.link(self._nodes.ino(node), link, time.time_ns())
                )
            await self.fetcher.retrying(lambda: self._working.names.continue_as(self._nodes.ino(node), ino))
            return await self.fetcher.retrying(self._entry, ino)

    def _about_to_change(self, fh: int, request: RawRequest) -> Ino:
        self._written.add(fh)
        return super()._about_to_change(fh, request)

    def _entry(self, found: Ino | Virtual) -> EntryAttributes:
        return _uncached(super()._entry(found))

    def _register(self, handle: FileHandle) -> FileInfo:
        info = super()._register(handle)
        info.keep_cache = False
        return info

    def _is_known(self, parent: int, name: bytes) -> bool:
        with suppress(OceanError, OSError):
            ino = self._layers.lookup(self._nodes.ino(parent), name)
            return ino is not None and self._nodes.holds(ino)
        return False

    async def _refresh(self, operation: str) -> None:
        with _as_request(operation):
            await self._strict_calls.refresh()

    async def _committed(self, change: Awaitable[T]) -> T:
        result = await change
        await self.fsync(0, False)
        return result

    async def _made(self, making: Awaitable[Ino]) -> EntryAttributes:
        return await self.fetcher.retrying(self._entry, await making)

    async def _create(self, parent: int, name: bytes, inode: Inode, umask: int = 0) -> Ino:
        link = self._link(parent, name)
        return await self._exclusively(link, lambda names: names.create(link, inode, umask))

    async def _exclusively(self, link: Link, making: _Making) -> Ino:
        """Makes a name beside the working copy, which shows it only once it has committed with the name still free.

        After an abort the next attempt sees what came first, and fails as it would on one machine.
        """
        for _ in range(MAX_ATTEMPTS):
            ino, proposal = await self.fetcher.retrying(self._attempt, link, making)
            if proposal is None or await self._strict_calls.commit(*proposal):
                return ino
        raise FsError(errno.EEXIST)

    def _attempt(self, link: Link, making: _Making) -> tuple[Ino, tuple[Tree, Tree, Guard, StrictCreation] | None]:
        """Makes the name in a draft, and returns it with the change to commit. An ignored path needs no vote."""
        before, layers = self._workspace.present().tree, self._layers.copy(self._workspace.node_store)
        names = self._working.names.on_copy(layers)
        if is_local(ino := making(names)):
            return making(self._working.names), None
        old = Records(before)
        # The directory, and a file that gains a link, must keep their names: a merge would bring back a deleted one.
        keys = [key_for(link.parent, KeyKind.ENTRY, link.name)]
        keys += [key_for(at.parent, KeyKind.ENTRY, at.name) for at in map(old.first_link, (link.parent, ino)) if at]
        guard = Guard(tuple(KeyCondition.as_in(before, key) for key in keys))
        made = StrictCreation(*link, ino, layers.shared[ino].content.size_bytes)
        return ino, (before, layers.shared.draft.tree(), guard, made)
