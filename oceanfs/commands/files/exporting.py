"""`export`: copies a tree out of the volume, with its links, holes, times, owners and xattrs. It overwrites nothing."""

import errno
import os
import stat
from collections.abc import Callable
from functools import partial

import trio

from oceanfs.api.files import Copied, ExportTree, Skipped
from oceanfs.api.mount_table import encode_path
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.importing.host_tree import PIECE_BYTES
from oceanfs.commands.long_paths import shortened
from oceanfs.commands.nested_past import PathAtTime, holder_of, shown_in_place
from oceanfs.errors import OceanError
from oceanfs.screening.attributes import without_powers
from oceanfs.transfer.subtree import SubtreeWalk, VisitedInode
from oceanfs.volume.acl import ACCESS_ACL, Acl, shown_xattr
from oceanfs.volume.describe import is_within
from oceanfs.volume.extents import read_content, stored_ranges
from oceanfs.volume.inode import FsError, Ino, Inode, Link, Owner
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import PastState
from oceanfs.workspace.workspace import Workspace

STEP_ACTIONS, STEP_BYTES = 256, 4 << 20
_WITHHELD: dict[int | None, str] = {
    errno.EACCES: "it is held; see `oceanfs-ctl trust`",
    errno.ENODEV: "a shared folder's device nodes are not made",
}

_Action = Callable[[bytes], object]
"""A step of writing one entry. It is given a path to that entry which the kernel can take."""


@handles(ExportTree)
async def export_tree(context: Context, request: ExportTree) -> Copied:
    context.state.require_outside(request.destination)
    place = await holder_of(PathAtTime(context, encode_path(request.path), request.when))
    prepare = partial(_prepare_destination, os.fsencode(request.destination), os.path.basename(place.path))
    return await _export(place, prepare)


async def _export(place: PathAtTime, prepare: Callable[[bool], bytes]) -> Copied:
    """`prepare` is told whether the top is a directory, and returns where to write it."""
    device, when, ignored = place.context.device, place.when, 0
    workspace, shared = device.require_workspace(), {each.directory for each in device.ledger.roster.nested}
    past = await workspace.fetcher.retrying(workspace.state_at, when)
    records, top = await workspace.fetcher.retrying(workspace.locate_in_past, place.path, when)
    with workspace.holding(lambda: [records.draft.base.root]):
        is_directory = (await workspace.fetcher.retrying(records.__getitem__, top)).is_directory
        exporter = _Exporter(workspace, records, await trio.to_thread.run_sync(prepare, is_directory))
        async for page in (walk := SubtreeWalk(records, top, workspace.fetcher)):
            for visit in page:
                if visit.ino in shared and await exporter.write_nested(visit, place, past):
                    walk.prune(visit.ino)
                    continue
                await exporter.write(visit)
                if when is None and visit.inode.is_directory:
                    ignored += stub.children if (stub := workspace.working.layers.stub(visit.ino)) else 0
        return await exporter.finish(ignored)


def _prepare_destination(destination: bytes, name: bytes, is_directory: bool) -> bytes:
    if not is_directory and os.path.isdir(destination):
        destination = os.path.join(destination, name)
    shown = repr(os.fsdecode(destination))
    try:
        if os.path.lexists(destination) and not (os.path.isdir(destination) and not os.listdir(destination)):
            raise OceanError(f"{shown} already exists; export to a new path or an empty directory.")
        os.makedirs(destination if is_directory else os.path.dirname(destination), exist_ok=True)
    except OSError as error:
        raise OceanError(f"Cannot export to {shown} ({error.strerror}); choose another place.") from None
    return destination


class _Exporter:
    """Reads the volume in the daemon's thread, and hands the writing to another thread in steps."""

    def __init__(self, workspace: Workspace, records: Records, destination: bytes) -> None:
        self._retrying, self._node_store, self._records = workspace.fetcher.retrying, workspace.node_store, records
        self._destination, self._owner = destination, Owner(os.getuid(), os.getgid())
        self._screen, self._files = workspace.screen, workspace.screen.files_in(records)
        self._paths: dict[Ino, bytes] = {}
        """Where each directory, and each file with more than one name, was written."""
        self._actions: list[tuple[bytes, _Action]] = []
        self._last_actions: list[tuple[bytes, _Action]] = []
        self._failed: dict[bytes, str] = {}
        self._nested: list[Copied] = []
        self._entries = self._size_bytes = self._queued_bytes = 0

    async def write(self, visit: VisitedInode) -> None:
        if visit.parent is not None and visit.parent not in self._paths:
            return None
        path = self._destination if visit.parent is None else os.path.join(self._paths[visit.parent], visit.name)
        try:
            inode = await self._retrying(self._screened, visit) if self._screen.is_on else visit.inode
        except FsError as error:
            self._failed[path] = _WITHHELD.get(error.errno, "it is damaged")
            return None
        self._entries += 1
        if visit.ino in self._paths:
            return await self._queue(path, partial(_link, self._paths[visit.ino]))
        if inode.is_directory or inode.links > 1:
            self._paths[visit.ino] = path
        xattrs = await self._retrying(self._xattrs, visit.ino)
        set_attributes = partial(_set_attributes, inode, xattrs, self._owner)
        if inode.is_directory:
            self._last_actions.append((path, set_attributes))
            return await self._queue(path, partial(os.mkdir, mode=0o700)) if visit.parent is not None else None
        if stat.S_ISLNK(inode.mode):
            target = await self._retrying(read_content, self._node_store, inode.content, 0, PIECE_BYTES)
            await self._queue(path, partial(os.symlink, target))
        elif stat.S_ISREG(inode.mode):
            await self._write_file(path, inode)
        else:
            await self._queue(path, partial(os.mknod, mode=inode.mode, device=inode.rdev))
        return await self._queue(path, set_attributes)

    async def write_nested(self, visit: VisitedInode, outer: PathAtTime, past: PastState) -> bool:
        """Exports the folder that stood for a shared directory. Returns False if none did."""
        path = self._destination
        if visit.parent is not None:
            if visit.parent not in self._paths:
                return True
            path = os.path.join(self._paths[visit.parent], visit.name)
        try:
            if self._screen.is_on:
                await self._retrying(self._screened, visit)
        except FsError:
            return False  # `write` refuses it.
        try:
            if (inner := await shown_in_place(outer, past, visit.ino)) is None:
                return False
            if visit.parent is not None:
                await self._queue(path, partial(os.mkdir, mode=0o700))
                await trio.to_thread.run_sync(self._act)
            if not any(is_within(path, failed) for failed in self._failed):
                self._nested.append(await _export(inner, lambda _: path))
        except OceanError as error:
            self._failed[path] = f"it is shared: {str(error).partition(';')[0].rstrip('.')}"
        return True

    async def finish(self, ignored: int) -> Copied:
        self._actions += reversed(self._last_actions)  # a directory is closed to us only after all in it is done
        await trio.to_thread.run_sync(self._act)
        skipped = tuple(Skipped(os.fsdecode(path), reason) for path, reason in self._failed.items())
        return Copied(
            self._entries + sum(each.entries for each in self._nested),
            self._size_bytes + sum(each.bytes for each in self._nested),
            skipped + tuple(skip for each in self._nested for skip in each.skipped),
            ignored + sum(each.ignored for each in self._nested),
        )

    async def _write_file(self, path: bytes, inode: Inode) -> None:
        content, offset = inode.content, 0
        await self._queue(path, _create)
        while found := await self._retrying(stored_ranges, self._node_store, content, offset, PIECE_BYTES):
            for start, offset in found:
                data = await self._retrying(read_content, self._node_store, content, start, offset - start)
                self._size_bytes += len(data)
                self._queued_bytes += len(data)
                await self._queue(path, partial(_write_at, start, data))
        if offset < content.size_bytes:  # last, so that a file which was cut short does not have the right size
            await self._queue(path, partial(os.truncate, length=content.size_bytes))

    def _screened(self, visit: VisitedInode) -> Inode:
        """The destination has no screen, and may allow devices and setuid."""
        screen, files, ino = self._screen, self._files, visit.ino
        if visit.parent is not None and not screen.admits(files, Link(visit.parent, visit.name), ino):
            raise FsError(errno.EINVAL)
        if stat.S_ISCHR(visit.inode.mode) or stat.S_ISBLK(visit.inode.mode):
            raise FsError(errno.ENODEV)
        shown = without_powers(ino, screen.shown_inode(files, ino, visit.inode), keeps_owner=False)
        return shown._replace(content=screen.shown_content(files, ino, visit.inode))

    def _xattrs(self, ino: Ino) -> dict[bytes, bytes]:
        names = filter(self._screen.shows_xattr, self._records.xattr_names(ino))
        return {name: self._records.xattr(ino, name) or b"" for name in names}

    async def _queue(self, path: bytes, action: _Action) -> None:
        self._actions.append((path, action))
        if len(self._actions) >= STEP_ACTIONS or self._queued_bytes >= STEP_BYTES:
            await trio.to_thread.run_sync(self._act)

    def _act(self) -> None:
        for path, action in self._actions:
            try:
                if path not in self._failed and not self._is_below_failure(path):
                    with shortened(path) as short:
                        action(short)
            except OSError as error:
                self._failed[path] = error.strerror or "it cannot be written"
        self._actions, self._queued_bytes = [], 0

    def _is_below_failure(self, path: bytes) -> bool:
        """On a disk that ignores case, what kept a directory from being made may be a symlink that was just written."""
        while self._failed and len(path := os.path.dirname(path)) > len(self._destination):
            if path in self._failed:
                return True
        return False


def _create(path: bytes) -> None:
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))


def _link(first: bytes, path: bytes) -> None:
    with shortened(first) as short:
        os.link(short, path, follow_symlinks=False)


def _write_at(offset: int, data: bytes, path: bytes) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_NOFOLLOW), "wb") as file:
        file.seek(offset)
        file.write(data)


def _set_attributes(inode: Inode, xattrs: dict[bytes, bytes], owner: Owner, path: bytes) -> None:
    mode = stat.S_IMODE(inode.mode)
    try:
        os.chown(path, owner.shown_uid(inode), owner.shown_gid(inode), follow_symlinks=False)
    except PermissionError:  # only root may give files away; like `cp -a`, do not leave them setuid to ourselves
        mode &= ~(stat.S_ISUID | stat.S_ISGID)
    shown = {name: shown_xattr(name, value, mode, owner) for name, value in xattrs.items()}
    acl = shown.pop(ACCESS_ACL, None)
    try:
        for name, value in shown.items():
            os.setxattr(path, name, value, follow_symlinks=False)
    finally:
        if not stat.S_ISLNK(inode.mode):
            os.chmod(path, mode if acl is None else Acl.decode(acl).mode_without(mode))
        os.utime(path, ns=(inode.atime_ns, inode.mtime_ns), follow_symlinks=False)
        if acl is not None:  # It comes last, since it may forbid setting the others, and the disk may refuse it.
            os.setxattr(path, ACCESS_ACL, acl, follow_symlinks=False)
