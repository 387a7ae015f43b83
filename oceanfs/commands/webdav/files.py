"""The handlers of the calls by path."""

import errno
import os
import socket
import time
from base64 import b64decode
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from itertools import count, islice
from typing import ParamSpec, TypeVar

import trio

from oceanfs.api.by_path import (
    BYTE_RANGE,
    CopyPath,
    DeletePath,
    GetDiskSpace,
    ListPath,
    LockPath,
    LookUpPath,
    MakeDirectory,
    MovePath,
    PathEntry,
    PathLookup,
    ReadPath,
    RemoteClient,
    SavedFile,
    SetProperties,
    WritePath,
    WriteSmallFile,
)
from oceanfs.api.protocol import LENGTH_BYTES, MAX_PIECE_BYTES
from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.space import DiskFull, RoomNeeded
from oceanfs.commands.caller import Caller
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.webdav.links import SharedLinks
from oceanfs.errors import Invalid, Locked, NoRoom, NotAllowed, NotFound, NotLocal, Occupied, OceanError, WrongKind
from oceanfs.filesystem.by_path.editor import ClientEditor
from oceanfs.filesystem.by_path.path_locks import MAX_LOCKS, PathLocks
from oceanfs.filesystem.by_path.places import PathPlace, Places
from oceanfs.filesystem.by_path.properties import PROPERTIES
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.transfer.read_ahead import ReadAhead
from oceanfs.volume.evaluation import tag_of
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import MAX_NAME_BYTES, FsError, Inode

P = ParamSpec("P")
T = TypeVar("T")

BATCH_ENTRIES = 256
READ_BYTES = 256 << 10

_REFUSALS: dict[int | None, tuple[type[OceanError], str]] = {
    errno.ENOENT: (NotFound, "There is nothing at that path."),
    errno.ENOTDIR: (WrongKind, "A directory of that path does not exist; make it first."),
    errno.EISDIR: (Occupied, "A directory has that name."),
    errno.EEXIST: (Occupied, "Something already has that name."),
    errno.EROFS: (NotAllowed, "That is read-only: it is under .snapshots, or this device is a reader."),
    errno.EACCES: (NotAllowed, "That file or its directory is write-protected; change its mode through a mount."),
    errno.EPERM: (NotAllowed, "A special file, or a symlink that leads nowhere in the volume, has that name."),
    errno.EBUSY: (NotAllowed, "The volume's root cannot be moved, replaced or deleted."),
    errno.ELOOP: (NotAllowed, "The source and the destination are the same, or one is inside the other."),
    errno.EINVAL: (Invalid, "That cannot be a name."),
    errno.ENAMETOOLONG: (Invalid, f"A name may have {MAX_NAME_BYTES} bytes; choose a shorter one."),
    errno.E2BIG: (NoRoom, "A file's properties may take 64 KiB together."),
    errno.EAGAIN: (Locked, "A program on this device or another has locked that file."),
    errno.ETXTBSY: (Locked, "A program on the device is in the middle of writing that file; try again."),
    errno.ENOLCK: (NoRoom, f"{MAX_LOCKS} files are locked already; unlock some."),
}


@contextmanager
def _refusing() -> Iterator[None]:
    """Turns the filesystem's errors into those that a caller can tell apart."""
    try:
        yield
    except DiskFull as error:
        raise NoRoom(str(error)) from None
    except Unavailable as error:
        raise NotLocal(str(error)) from None
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise NoRoom("The device's disk is full; free some space.") from None
        if not isinstance(error, FsError):
            raise
        kind, sentence = _REFUSALS.get(error.errno, (WrongKind, f"That failed ({error.strerror}); try again."))
        raise kind(sentence) from None


class _PathCalls:
    def __init__(self, context: Context) -> None:
        self.workspace = workspace = context.device.require_workspace()
        self.places, self.links = Places(workspace), context.part(SharedLinks)
        self.editor = ClientEditor(workspace, self.places)
        self._device_locks = context.device.require_locks()
        self.locks = PathLocks(workspace.working.layers, self._device_locks)

    async def run_after_closes(self, operation: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """For an operation that treats a file differently while a program is writing it."""
        if self.workspace.working.files.in_progress.finished():
            await self._device_locks.until_closes_are_known()
            await trio.lowlevel.checkpoint()
        return await self.run(operation, *args, **kwargs)

    async def run(self, operation: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Runs an operation between two others, again from the top after each wait for a block or for room."""
        with _refusing():
            while True:
                self.workspace.foreground.last_request_s = time.monotonic()
                try:
                    return operation(*args, **kwargs)
                except MissingBlock as missing:
                    await self.workspace.fetcher.fetch_missing(missing)
                except RoomNeeded as needed:
                    await needed.make_room()

    async def settle(self) -> None:
        """Waits until what was changed is on the disk, and in the mount."""
        with _refusing():
            await self.workspace.publisher.make_durable()
        await self.editor.announcer.until_told()

    def find(self, path: str, link: str | None) -> PathPlace:
        return self.places.find(os.fsencode(path), None if link is None else self.links.top_of(link))

    def shown(self, path: str, link: str | None) -> tuple[bytes, PathPlace]:
        """Returns a path's last name, and the file or directory that it leads to."""
        if (place := self.places.followed(named := self.find(path, link))) is None:
            raise FsError(errno.ENOENT)
        return named.name, place

    def entry(self, name: bytes, place: PathPlace, inode: Inode | None = None) -> PathEntry:
        inode, (records, ino) = inode or self.places.whole(place), self.places.home(place)
        return PathEntry(
            os.fsdecode(name),
            os.fsdecode(place.path),
            inode.is_directory,
            inode.content.size_bytes,
            inode.mtime_ns,
            tag_of(inode).hex(),
            (records.xattr(ino, PROPERTIES) or b"").decode(errors="replace"),
        )

    async def pause(self, done: int) -> None:
        """Lets others in during long work, and keeps the mount from falling behind."""
        await trio.lowlevel.checkpoint()
        if done % BATCH_ENTRIES == 0:
            await self.editor.announcer.until_told()

    def find_again(self, path: bytes) -> PathPlace:
        """Finds a path that had no symlinks on its way. If one has since come, it is not followed."""
        if (place := self.places.find(path)).path != path:
            raise FsError(errno.ENOTDIR)
        return place

    async def upload(
        self, request: WritePath | WriteSmallFile, next_piece: Callable[[], Awaitable[bytes]]
    ) -> SavedFile:
        editor, path, offset = self.editor, os.fsencode(request.path), 0
        upload = await self.run_after_closes(editor.begin_upload, path, request.client, request.expected)
        try:
            with self.workspace.holding(lambda: [upload.vacated.inode.content.ref] if upload.vacated else []):
                while piece := await next_piece():
                    await self.run(editor.write, upload, offset, piece)
                    offset += len(piece)
                saved = await self.run_after_closes(editor.finish_upload, upload, request.mtime_ns)
        finally:
            editor.end_upload(upload.ino)
        await self.settle()
        return saved

    async def remove_tree(self, top: bytes, client: RemoteClient) -> None:
        """Removes from the bottom up. Each step looks afresh, since others may change the tree meanwhile."""

        def remove_or_descend(path: bytes) -> bytes | None:
            place = self.find_again(path)
            if place.is_directory and (child := next(self.places.children(place), None)) is not None:
                return child.path
            if place.node is not None:
                self.editor.remove(place, client)
            return None

        paths, steps = [top], count(1)
        while paths:
            if (below := await self.run(remove_or_descend, paths[-1])) is None:
                paths.pop()
            else:
                paths.append(below)
            await self.pause(next(steps))

    async def copy_entries(self, source: bytes, target: bytes, client: RemoteClient) -> None:
        """Copies all that is below one directory into another, and symlinks as they are."""

        def copy_next(source: bytes, target: bytes, after: bytes) -> PathPlace | None:
            if not (directory := self.find_again(source)).is_directory:
                raise FsError(errno.ENOTDIR)
            if (child := next(self.places.children(directory, after), None)) is not None:
                self.editor.copy(child, self.places.exactly(self.find_again(target), child.name), client)
            return child

        directories, steps = [(source, target, b"")], count(1)
        while directories:
            source, target, after = directories.pop()
            if (child := await self.run(copy_next, source, target, after)) is not None:
                directories.append((source, target, child.name))
                if child.is_directory:
                    directories.append((child.path, target + b"/" + child.name, b""))
            await self.pause(next(steps))

    async def transfer(self, request: MovePath | CopyPath) -> bool:
        """Moves or copies, and returns whether that replaced something. A file that replaces a file is a save."""
        editor, client, is_move = self.editor, request.client, isinstance(request, MovePath)

        def attempt() -> tuple[PathPlace, PathPlace, bool]:
            source = editor.existing(os.fsencode(request.path), request.expected)
            source = source if is_move else self.places.followed(source) or source
            target = editor.destination(os.fsencode(request.target), client)
            editor.check_transfer(source, target, is_move=is_move, overwrite=request.overwrite)
            if is_clear := target.node is None or not (source.is_directory or target.is_directory):
                (editor.move if is_move else editor.copy)(source, target, client)
            return source, target, is_clear

        source, target, is_done = await self.run_after_closes(attempt)
        has_replaced = target.node is not None
        while not is_done:
            await self.remove_tree(target.path, client)
            source, target, is_done = await self.run_after_closes(attempt)
        if isinstance(request, CopyPath) and request.recursive and source.is_directory:
            await self.copy_entries(source.path, target.path, client)
        await self.settle()
        return has_replaced


@handles(LookUpPath)
async def look_up_path(context: Context, request: LookUpPath) -> PathLookup:
    calls = context.part(_PathCalls)

    def look_up() -> PathLookup:
        place = calls.places.followed(named := calls.find(request.path, request.link))
        return PathLookup(os.fsdecode(named.path), place and calls.entry(named.name, place))

    return await calls.run_after_closes(look_up)


@handles(ListPath)
async def list_path(context: Context, request: ListPath, caller: Caller[tuple[PathEntry, ...]]) -> None:
    calls = context.part(_PathCalls)

    def batch(after: bytes) -> tuple[tuple[PathEntry, ...], bytes | None]:
        if not (directory := calls.shown(request.path, request.link)[1]).is_directory:
            raise FsError(errno.ENOTDIR)
        children = list(islice(calls.places.children(directory, after), BATCH_ENTRIES))
        followed = ((child, calls.places.followed(child)) for child in children)
        entries = (calls.entry(child.name, to) for child, to in followed if to and to.node not in child.trail)
        return tuple(entries), children[-1].name if len(children) == BATCH_ENTRIES else None

    after: bytes | None = b""
    while after is not None:
        entries, after = await calls.run_after_closes(batch, after)
        await caller.emit(entries)


@handles(ReadPath)
async def read_path(context: Context, request: ReadPath, caller: Caller[PathEntry | None]) -> None:
    calls = context.part(_PathCalls)
    workspace, node_store, ahead = calls.workspace, calls.workspace.node_store, ReadAhead()

    def opened() -> tuple[PathPlace, Inode, PathEntry]:
        name, place = calls.shown(request.path, request.link)
        return place, (inode := calls.places.whole(place)), calls.entry(name, place, inode)

    def read(offset: int, size_bytes: int) -> bytes:
        if request.link is not None:
            calls.links.require(request.link)
        if node_store.store.has_gaps:
            ahead.note(node_store, workspace.fetcher, inode.content, offset, size_bytes)
        return read_content(node_store, inode.content, offset, size_bytes)

    place, inode, entry = await calls.run_after_closes(opened)
    with workspace.holding(lambda: [inode.content.ref]):
        await caller.emit(entry)
        if entry.is_directory:
            return
        # With room for whole pieces, the next is read while the caller passes the last one on.
        caller.stream.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 * READ_BYTES)
        await caller.ask_for_bytes()  # type: ignore[misc]
        start, stop = BYTE_RANGE.unpack((await caller.receive(LENGTH_BYTES + BYTE_RANGE.size))[LENGTH_BYTES:])
        if request.client is not None and isinstance(place.node, int) and start == 0:
            calls.editor.reads.note_read(request.client.id, place.link, inode)
        for offset in range(start, stop := min(stop, entry.size_bytes), READ_BYTES):
            await caller.emit(None, await calls.run(read, offset, min(READ_BYTES, stop - offset)))


@handles(WritePath)
async def write_path(context: Context, request: WritePath, caller: Caller[None]) -> SavedFile:
    is_asked = False

    async def next_piece() -> bytes:
        nonlocal is_asked
        if not is_asked:
            is_asked = True
            await caller.ask_for_bytes()
        if (size_bytes := int.from_bytes(await caller.receive(LENGTH_BYTES))) > MAX_PIECE_BYTES:
            raise Invalid(f"A piece may have {MAX_PIECE_BYTES:,} bytes; send smaller ones.")
        return await caller.receive(size_bytes)

    return await context.part(_PathCalls).upload(request, next_piece)


@handles(WriteSmallFile)
async def write_small_file(context: Context, request: WriteSmallFile) -> SavedFile:
    try:
        pieces = [b"", b64decode(request.base64, validate=True)]
    except ValueError:
        raise Invalid("The file's content is not in base64.") from None

    async def next_piece() -> bytes:
        return pieces.pop()

    return await context.part(_PathCalls).upload(request, next_piece)


@handles(MakeDirectory)
async def make_directory(context: Context, request: MakeDirectory) -> None:
    calls = context.part(_PathCalls)
    await calls.run(calls.editor.make_directory, os.fsencode(request.path), request.client)
    await calls.settle()


@handles(DeletePath)
async def delete_path(context: Context, request: DeletePath) -> None:
    calls = context.part(_PathCalls)

    def remove_unless_directory() -> PathPlace:
        place = calls.editor.existing(os.fsencode(request.path), request.expected)
        calls.editor.require_changeable(place)
        if not place.is_directory:
            calls.editor.remove(place, request.client)
        return place

    if (place := await calls.run_after_closes(remove_unless_directory)).is_directory:
        await calls.remove_tree(place.path, request.client)
    await calls.settle()


@handles(MovePath)
async def move_path(context: Context, request: MovePath) -> bool:
    return await context.part(_PathCalls).transfer(request)


@handles(CopyPath)
async def copy_path(context: Context, request: CopyPath) -> bool:
    return await context.part(_PathCalls).transfer(request)


@handles(SetProperties)
async def set_properties(context: Context, request: SetProperties) -> None:
    calls, changes = context.part(_PathCalls), dict(zip(request.names, request.values, strict=False))
    await calls.run(calls.editor.set_properties, os.fsencode(request.path), changes, request.mtime_ns)
    await calls.settle()


@handles(LockPath)
async def lock_path(context: Context, request: LockPath, caller: Caller[None]) -> None:
    calls = context.part(_PathCalls)
    _, place = await calls.run(calls.shown, request.path, None)
    with _refusing():
        calls.workspace.require_writable()
        async with calls.locks.holding(place.link, place.ino, is_exclusive=request.exclusive):
            await caller.emit(None)
            await trio.sleep_forever()


@handles(GetDiskSpace)
async def get_disk_space(context: Context, request: GetDiskSpace) -> tuple[int, int]:
    workspace = context.device.require_workspace()
    store, freeable_bytes = workspace.node_store.store, await workspace.freeable_bytes()
    disk = os.statvfs(store.directory)
    return (disk.f_blocks - disk.f_bfree) * disk.f_frsize, max(store.space.spare_bytes + freeable_bytes, 0)
