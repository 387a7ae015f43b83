"""Handles the requests that open files and change things."""

import errno
import os
import stat
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Protocol

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, RequestContext, SetattrFields

from oceanfs.filesystem.nodes import PastNode
from oceanfs.filesystem.privileges import may_keep_setgid, without_privileges
from oceanfs.filesystem.programs import FileHandle
from oceanfs.filesystem.xattrs import CAPABILITIES, check_xattr_name
from oceanfs.mount.invalidation import Invalidator
from oceanfs.mount.raw_requests import RawRequests
from oceanfs.mount.read_operations import ReadOperations
from oceanfs.mount.replies import Postponed, attributes, fuse_error, handler
from oceanfs.volume.acl import ACL_NAMES, Acl
from oceanfs.volume.file_draft import content_of
from oceanfs.volume.files import APPEND, OVERWRITE, READ, HandleCounts
from oceanfs.volume.inode import FsError, Ino, Inode, Link, Owner
from oceanfs.volume.working import Attributes
from oceanfs.workspace.workspace import Workspace

_DONT_MASK = 1 << 6
"""This flag of INIT leaves the umask to the filesystem, since a default ACL overrides it."""
_DIRECT_IO_ALLOW_MMAP = 1 << 36
"""This one, which Linux offers from 6.6 on, lets a handle that bypasses the page cache be mapped shared."""
FOR_EXEC = 0o40
"""The kernel sets this flag when it opens a file to run it."""


class RequestOrigin(Protocol):
    """The thread that made a request, and its user."""

    @property
    def uid(self) -> int: ...
    @property
    def gid(self) -> int: ...
    @property
    def pid(self) -> int: ...


class Operations(ReadOperations):
    """The handlers of an ordinary mount that pyfuse3 calls."""

    def __init__(self, workspace: Workspace, owner: Owner, invalidator: Invalidator, raw: RawRequests) -> None:
        super().__init__(workspace, invalidator.nodes, owner, raw)
        self._invalidator = invalidator
        self.before_removing: dict[Ino | None, Callable[[int], Callable[[], None]]] = {}
        """For each directory that a nested folder covers: refuses a thread its removal, or returns what follows it."""
        self.raw.want(_DONT_MASK | _DIRECT_IO_ALLOW_MMAP)

    async def open(self, node: int, flags: int, ctx: RequestContext) -> FileInfo:
        try:
            must_wait = node not in self._nodes.virtual and self.programs.must_wait(self._nodes.ino(node), ctx.pid)
        except Exception as error:
            raise fuse_error("open", error) from None
        if must_wait:
            return await self.programs.in_step(partial(self._open, node, flags, ctx))
        return await self._open(node, flags, ctx)

    @handler
    def _open(self, node: int, flags: int, ctx: RequestContext) -> FileInfo:
        return self._open_node(node, flags, ctx)

    def _open_node(self, node: int, flags: int, ctx: RequestContext) -> FileInfo:
        handle = FileHandle(node, _access(flags), ctx.uid, is_direct=_is_direct(flags))
        if self._screen.is_on:
            self._screen_open(handle, flags)
        if node in self._nodes.virtual and handle.access is READ and not flags & os.O_TRUNC:
            opened = self._register(handle)
            if isinstance(virtual := self._nodes.virtual[node], PastNode):
                self._workspace.open_in_past[opened.fh] = virtual.state.root
            return opened
        if handle.access.writing or flags & os.O_TRUNC:
            self._workspace.require_writable()
        ino = self._nodes.ino(node)
        self._layers.inode(ino)  # another device may have deleted it
        self.programs.note_open(handle, ino, ctx.pid, may_read=_may_read(flags))
        if flags & os.O_TRUNC:
            self._drop_privileges(node, ctx.uid, ctx)
            self.programs.about_to_write(handle, ino)
            self._working.note_journal_end(ino)
            with self.programs.changing(ino, handle):
                self._working.files.truncate(ino, 0, time.time_ns())
        self._working.files.opened(ino, handle.access)
        return self._register(handle)

    def _screen_open(self, handle: FileHandle, flags: int) -> None:
        """Refuses to read a file that is held, or to run a held hook whose former mode the kernel still has."""
        files, ino = self._past.screened(self._nodes.virtual.get(handle.node) or self._nodes.ino(handle.node))
        handle.is_screened = bool(files.roles(ino, self._inode(handle.node)))
        if handle.is_screened and _may_read(flags):
            self._screened_content(handle.node)
            if flags & FOR_EXEC and self._screen.is_held_hook(*self._stored(handle.node)):
                self._invalidator.attributes_of(handle.node)
                raise FsError(errno.EACCES)

    @handler
    def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        link = self._link(parent, name)
        if not flags & os.O_EXCL and (found := self._layers.lookup(*link)) is not None:
            return self._open_arrived(found, flags, ctx)
        with self.programs.creating(link, ctx.pid):
            ino = self._working.names.create(link, self._new_inode(stat.S_IFREG | stat.S_IMODE(mode), ctx), ctx.umask)
        return self._open_new(ino, flags, ctx)

    def _open_arrived(self, ino: Ino, flags: int, ctx: RequestContext) -> tuple[FileInfo, EntryAttributes]:
        """Answers a `create` of a name that another device made after the kernel's miss.

        The kernel takes the file as new, and checks no permission. So it is told to look again, unless this may
        already be its last try and the file is plainly the caller's to use.
        """
        inode, retried_calls = self._layers.inode(ino), self._layers.retried_calls
        is_own = inode.uid == self._owner.stored_uid(ctx.uid) and inode.mode & 0o600 == 0o600
        if not (retried_calls.is_expected and inode.is_file and is_own):
            retried_calls.expect()
            raise FsError(errno.ESTALE)
        node = self._nodes.remember(ino)
        try:
            return self._open_node(node, flags, ctx), self._entry(ino)
        finally:
            self._nodes.forget(node, 1)

    def _open_new(self, ino: Ino, flags: int, ctx: RequestOrigin) -> tuple[FileInfo, EntryAttributes]:
        entry = self._entry(ino)
        handle = FileHandle(entry.st_ino, _access(flags), ctx.uid, is_direct=_is_direct(flags))
        self._working.files.opened(ino, handle.access)
        self.programs.note_creation(handle, ino, ctx.pid)
        return self._register(handle), entry

    @handler
    def write(self, fh: int, offset: int, data: bytes) -> int:
        handle = self._files[fh]
        if fh in self._appenders:
            if self.raw.transfer.fh != fh:
                raise OSError("The extension could not read a write's flags.")
            appends = bool(self.raw.transfer.open_flags & os.O_APPEND)  # A mapping's pages come with no flags.
            writing = partial(self._write_as_appender, handle, offset, data, appends)
            raise Postponed(writing, is_final=True)  # By the time of a retry, the flags would be another request's.
        self._workspace.require_room(len(data), ino := self._nodes.ino(handle.node))
        self.programs.about_to_write(handle, ino)
        with self.programs.changing(ino, handle):
            self._working.write(ino, offset, data, time.time_ns())
        return len(data)

    @handler
    def _write_as_appender(self, handle: FileHandle, offset: int, data: bytes, appends: bool) -> int:
        self._workspace.require_room(len(data))
        self._drop_privileges(handle.node, handle.opener_uid)
        with self.programs.changing(ino := self._nodes.ino(handle.node), handle):
            if not appends:
                self._let_overwrite(handle)
                self.programs.about_to_write(handle, ino)
                self._working.write(ino, offset, data, time.time_ns())
            elif self._working.append(ino, data, time.time_ns()) != offset:
                self._invalidator.content_of(handle.node)  # The kernel did not know the true end.
        return len(data)

    @handler
    def release(self, fh: int) -> None:
        handle = self._files.pop(fh, None)
        self._nodes.shared.handles.pop(fh, None)
        self._workspace.open_in_past.pop(fh, None)
        if fh in self._appenders:
            self._appenders.remove(fh)
            self.raw.note_transfers(self._nodes, bool(self._appenders))
        if handle is not None and handle.node not in self._nodes.virtual:
            self._working.close(self._nodes.ino(handle.node), handle.access, handle)
            self.programs.note_close(handle)
            self._stalled.note_closed(handle.node)

    @handler
    def fsync(self, fh: int, datasync: bool) -> None:
        self._finish(fh)
        raise Postponed(self._workspace.publisher.make_durable, is_final=True)

    fsyncdir = fsync

    @handler
    def setattr(
        self, node: int, given: EntryAttributes, fields: SetattrFields, fh: int | None, ctx: RequestContext
    ) -> EntryAttributes:
        self._workspace.require_writable()
        ino, now_ns = self._nodes.ino(node), time.time_ns()
        wanted = Attributes(
            given.st_mode if fields.update_mode else None,
            self._owner.stored_uid(given.st_uid) if fields.update_uid else None,
            self._owner.stored_gid(given.st_gid) if fields.update_gid else None,
            given.st_atime_ns if fields.update_atime else None,
            given.st_mtime_ns if fields.update_mtime else None,
        )
        with self.programs.changing(ino) if fields.update_size or fields.update_mode else nullcontext():
            if fields.update_size:
                if fh is not None:
                    self.programs.about_to_write(self._files[fh], ino)
                self._working.truncate(ino, given.st_size, now_ns)
            self._working.set_attributes(ino, wanted, now_ns)
        return attributes(node, self._shown(ino), self._owner)

    @handler
    def mknod(self, parent: int, name: bytes, mode: int, rdev: int, ctx: RequestContext) -> EntryAttributes:
        return self._make(parent, name, self._new_inode(mode, ctx)._replace(rdev=rdev), ctx.umask)

    @handler
    def mkdir(self, parent: int, name: bytes, mode: int, ctx: RequestContext) -> EntryAttributes:
        if parent in self._nodes.virtual:
            self._check_is_owner(ctx)
            return self._entry(self._past.create(self._nodes.virtual[parent], name))
        return self._make(parent, name, self._new_inode(mode, ctx), ctx.umask)

    @handler
    def symlink(self, parent: int, name: bytes, target: bytes, ctx: RequestContext) -> EntryAttributes:
        with self.programs.creating(self._link(parent, name), ctx.pid):
            return self._make(parent, name, self._new_symlink(target, ctx))

    @handler
    def link(self, node: int, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        link = self._link(parent, name)
        if node in self._nodes.virtual:
            raise FsError(errno.EXDEV)
        with self._linking(node, link, ctx):
            ino = self._working.names.link(self._nodes.ino(node), link, time.time_ns())
        return self._entry(ino)

    def _linking(self, node: int, link: Link, ctx: RequestContext) -> AbstractContextManager[None]:
        """A file that gets its first name is a finished save, like one that is renamed into place."""
        if not self._layers.is_orphan(ino := self._nodes.ino(node)):
            return nullcontext()
        self._working.files.flush(ino)
        return self.programs.renaming(link, link, ctx.pid)

    @handler
    def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        link = self._link(parent, name)
        with self.programs.removing(link, ctx.pid):
            self._working.names.remove(link, time.time_ns(), directory=False)

    @handler
    def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        if parent in self._nodes.virtual:
            self._check_is_owner(ctx)
            self._past.delete(self._nodes.virtual[parent], name)
        else:
            link = self._link(parent, name)
            check = self.before_removing.get(self._layers.lookup(*link))
            finish = check and check(ctx.pid)
            self.programs.note_removal(link, ctx.pid)
            self._working.names.remove(link, time.time_ns(), directory=True)
            if finish is not None:
                finish()

    @handler
    def rename(
        self, old_parent: int, old_name: bytes, new_parent: int, new_name: bytes, flags: int, ctx: RequestContext
    ) -> None:
        old, new, names = self._link(old_parent, old_name), self._link(new_parent, new_name), self._working.names
        if flags == pyfuse3.RENAME_EXCHANGE:
            names.exchange(old, new, time.time_ns())
        elif not flags and old != new and self._layers.lookup(*new) in self.before_removing:
            raise FsError(errno.ENOTEMPTY)
        elif flags in (0, pyfuse3.RENAME_NOREPLACE):
            with self.programs.renaming(old, new, ctx.pid):
                names.rename(old, new, time.time_ns(), replace=not flags)
        else:
            raise FsError(errno.EINVAL)

    @handler
    def setxattr(self, node: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        self._workspace.require_writable()
        if name in ACL_NAMES:
            self._set_acl(self._nodes.ino(node), name, Acl.decode(value).stored(self._owner), ctx)
        else:
            self._workspace.require_room(len(value))
            self._set_xattr(self._nodes.ino(node), name, value)

    @handler
    def removexattr(self, node: int, name: bytes, ctx: RequestContext) -> None:
        self._workspace.require_writable()
        if name in ACL_NAMES:
            self._set_acl(self._nodes.ino(node), name, None, ctx)
        else:
            self._set_xattr(self._nodes.ino(node), name, None)

    def nodes_open_for_writing(self) -> set[int]:
        return {handle.node for handle in self._files.values() if handle.access.writing}

    def give_handles(self, moved: Mapping[int, Ino], other: "Operations") -> None:
        """Hands what is open on these nodes to their new folder. `moved` has the inode that each node had here."""
        for fh, listing in list(self._listings.items()):
            if listing.node in moved:
                other._listings[fh], self._nodes.shared.handles[fh] = self._listings.pop(fh), other._nodes
        for fh, handle in list(self._files.items()):
            if handle.node in moved:
                del self._files[fh]
                self._appenders.discard(fh)
                self._working.close(moved[handle.node], handle.access, handle)
                other._working.files.opened(ino := other._nodes.ino(handle.node), handle.access)
                other._add_handle(fh, other.programs.continued(handle, ino))
        self.raw.note_transfers(self._nodes, bool(self._appenders))

    def _set_xattr(self, ino: Ino, name: bytes, value: bytes | None) -> None:
        check_xattr_name(name)
        self._working.set_xattr(ino, name, value, time.time_ns())

    def _set_acl(self, ino: Ino, name: bytes, acl: Acl | None, ctx: RequestContext) -> None:
        inode = self._layers.inode(ino)
        if acl is not None and acl.is_extended:
            self._workspace.require_room(len(acl.encode()))
        with self.programs.changing(ino):  # `cp -a` sets the mode this way.
            self._working.set_acl(ino, name, acl, time.time_ns(), keeps_setgid=self._keeps_setgid(inode, ctx))

    def _keeps_setgid(self, inode: Inode, ctx: RequestOrigin) -> bool:
        is_setgid = inode.mode & stat.S_ISGID
        return not is_setgid or may_keep_setgid(self._owner.shown_gid(inode), ctx.uid, ctx.gid, ctx.pid)

    def _drop_privileges(self, node: int, writer_uid: int, origin: RequestOrigin | None = None) -> None:
        """Clears setuid, setgid and capabilities. The kernel does not before `O_TRUNC` or a `direct_io` write."""
        ino = self._nodes.ino(node)
        inode = self._layers.inode(ino)
        mode = without_privileges(inode.mode)
        if origin is not None and not self._keeps_setgid(inode, origin):
            mode &= ~stat.S_ISGID
        if writer_uid != 0 and mode != inode.mode:
            self._working.set_attributes(ino, Attributes(mode=mode), time.time_ns())
            self._invalidator.attributes_of(node)
        if self._layers.tree_of(ino).xattr(ino, CAPABILITIES) is not None:
            self._set_xattr(ino, CAPABILITIES, None)

    def _check_is_owner(self, ctx: RequestContext) -> None:
        """Allows only root and the mount's owner. A snapshot is of the whole volume, not of one writable directory."""
        self._workspace.require_writable()
        if ctx.uid not in (0, self._owner.uid):
            raise FsError(errno.EPERM)

    def _link(self, parent: int, name: bytes) -> Link:
        """Returns a name that is about to be made, moved or removed."""
        self._workspace.require_writable()
        return Link(self._nodes.ino(parent), name)

    def _make(self, parent: int, name: bytes, inode: Inode, umask: int = 0) -> EntryAttributes:
        return self._entry(self._working.names.create(self._link(parent, name), inode, umask))

    def _new_inode(self, mode: int, ctx: RequestOrigin) -> Inode:
        self._workspace.require_room()
        now_ns = time.time_ns()
        return Inode(mode, self._owner.stored_uid(ctx.uid), self._owner.stored_gid(ctx.gid), now_ns, now_ns, now_ns)

    def _new_symlink(self, target: bytes, ctx: RequestContext) -> Inode:
        inode = self._new_inode(stat.S_IFLNK | 0o777, ctx)
        return inode._replace(content=content_of(self._workspace.node_store, target))

    def _add_handle(self, fh: int, handle: FileHandle) -> None:
        self._files[fh], self._nodes.shared.handles[fh] = handle, self._nodes
        if handle.access is APPEND:
            self._appenders.add(fh)
            self.raw.note_transfers(self._nodes, True)

    def _register(self, handle: FileHandle) -> FileInfo:
        self._add_handle(fh := next(self._nodes.shared.handle_numbers), handle)
        is_cache_good = handle.unseen is None and not self._workspace.view.steps
        if not is_cache_good:
            self._stalled.note_wanted(handle.node)
        return FileInfo(fh=fh, direct_io=handle.access is APPEND, keep_cache=is_cache_good and not handle.is_screened)

    def _finish(self, fh: int) -> None:
        """Lets other devices see the file as it is now. `fh` may also be the handle of a directory."""
        if (handle := self._files.get(fh)) is not None and handle.node not in self._nodes.virtual:
            self._working.files.in_progress.finish(self._nodes.ino(handle.node))


def _access(flags: int) -> HandleCounts:
    if flags & os.O_ACCMODE == os.O_RDONLY:
        return READ
    return APPEND if flags & os.O_APPEND else OVERWRITE


def _is_direct(flags: int) -> bool:
    return bool(flags & os.O_DIRECT) or _access(flags) is APPEND


def _may_read(flags: int) -> bool:
    return flags & os.O_ACCMODE != os.O_WRONLY and not flags & os.O_TRUNC
