"""The handlers of the calls by path."""

import errno
import os
import socket
from base64 import b64decode
from collections.abc import Awaitable, Callable
from itertools import islice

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
    SavedFile,
    SetProperties,
    WritePath,
    WriteSmallFile,
)
from oceanfs.api.protocol import LENGTH_BYTES, MAX_PIECE_BYTES
from oceanfs.commands.caller import Caller
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.webdav.folders import top_of
from oceanfs.commands.webdav.links import SharedLinks
from oceanfs.commands.webdav.path_calls import BATCH_ENTRIES, READ_BYTES, PathCalls, path_folder, refusing
from oceanfs.commands.webdav.transfers import PathTransfer
from oceanfs.errors import Invalid
from oceanfs.filesystem.by_path.places import PathPlace
from oceanfs.filesystem.by_path.properties import PROPERTIES
from oceanfs.transfer.read_ahead import ReadAhead
from oceanfs.volume.evaluation import tag_of
from oceanfs.volume.inode import Content, FsError, Inode


def _entry(calls: PathCalls, name: bytes, place: PathPlace, inode: Inode | None = None) -> PathEntry:
    assert place.node is not None
    inode = inode or calls.places.whole(place)
    return PathEntry(
        os.fsdecode(name),
        os.fsdecode(place.path),
        inode.is_directory,
        inode.content.size_bytes,
        inode.mtime_ns,
        tag_of(inode).hex(),
        (place.folder.xattr(place.node, PROPERTIES) or b"").decode(errors="replace"),
    )


async def _save(
    context: Context, request: WritePath | WriteSmallFile, next_piece: Callable[[], Awaitable[bytes]]
) -> SavedFile:
    folder, saved = await (calls := PathCalls.of(context)).upload(request, next_piece)
    await calls.settle(folder)
    return saved


@handles(LookUpPath)
async def look_up_path(context: Context, request: LookUpPath) -> PathLookup:
    calls = PathCalls.of(context)

    def look_up() -> PathLookup:
        place = calls.places.followed(named := calls.find(request.path, request.link))
        return PathLookup(os.fsdecode(named.path), place and _entry(calls, named.name, place))

    return await calls.run_after_closes(look_up)


@handles(ListPath)
async def list_path(context: Context, request: ListPath, caller: Caller[tuple[PathEntry, ...]]) -> None:
    calls = PathCalls.of(context)

    def batch(after: bytes) -> tuple[tuple[PathEntry, ...], bytes | None]:
        if not (directory := calls.shown(request.path, request.link)[1]).is_directory:
            raise FsError(errno.ENOTDIR)
        children = list(islice(calls.places.children(directory, after), BATCH_ENTRIES))
        followed = ((child, calls.places.followed(child)) for child in children)
        entries = (
            _entry(calls, child.name, to) for child, to in followed if to and (to.folder, to.node) not in child.trail
        )
        return tuple(entries), children[-1].name if len(children) == BATCH_ENTRIES else None

    after: bytes | None = b""
    while after is not None:
        entries, after = await calls.run_after_closes(batch, after)
        await caller.emit(entries)


@handles(ReadPath)
async def read_path(context: Context, request: ReadPath, caller: Caller[PathEntry | None]) -> None:
    calls, ahead = PathCalls.of(context), ReadAhead()

    def opened() -> tuple[PathPlace, Inode, Content, PathEntry]:
        name, place = calls.shown(request.path, request.link)
        inode = calls.places.whole(place)
        return place, inode, place.folder.readable(place.node, inode), _entry(calls, name, place, inode)

    def read(offset: int, size_bytes: int) -> bytes:
        if request.link is not None:
            top_of(context).part(SharedLinks).require(request.link)
        if workspace.node_store.store.has_gaps:
            ahead.note(workspace.node_store, workspace.fetcher, inode.content, offset, size_bytes)
        return folder.read(content, offset, size_bytes)

    place, inode, content, entry = await calls.run_after_closes(opened)
    folder, workspace = path_folder(place.folder), place.folder.workspace
    with folder.while_running(), workspace.holding(lambda: [inode.content.ref]):
        await caller.emit(entry)
        if entry.is_directory:
            return
        # With room for whole pieces, the next is read while the caller passes the last one on.
        caller.stream.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 * READ_BYTES)
        await caller.ask_for_bytes()  # type: ignore[misc]
        start, stop = BYTE_RANGE.unpack((await caller.receive(LENGTH_BYTES + BYTE_RANGE.size))[LENGTH_BYTES:])
        if request.client is not None and isinstance(place.node, int) and start == 0:
            folder.editor.reads.note_read(request.client.id, place.link, inode)
        for offset in range(start, stop := min(stop, entry.size_bytes), READ_BYTES):
            await caller.emit(None, await calls.run(folder.do, read, offset, min(READ_BYTES, stop - offset)))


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

    return await _save(context, request, next_piece)


@handles(WriteSmallFile)
async def write_small_file(context: Context, request: WriteSmallFile) -> SavedFile:
    try:
        pieces = [b"", b64decode(request.base64, validate=True)]
    except ValueError:
        raise Invalid("The file's content is not in base64.") from None

    async def next_piece() -> bytes:
        return pieces.pop()

    return await _save(context, request, next_piece)


@handles(MakeDirectory)
async def make_directory(context: Context, request: MakeDirectory) -> None:
    calls = PathCalls.of(context)
    folder = await calls.folder_of_name(path := os.fsencode(request.path))
    await calls.run(folder.do, folder.editor.make_directory, path, request.client)
    await calls.settle(folder)


@handles(DeletePath)
async def delete_path(context: Context, request: DeletePath) -> None:
    calls = PathCalls.of(context)
    folder = await calls.folder_of_name(path := os.fsencode(request.path))

    def remove_unless_directory() -> PathPlace:
        place = folder.editor.existing(path, request.expected)
        folder.editor.require_changeable(place)
        if not place.is_directory:
            folder.editor.remove(place, request.client)
        return place

    with folder.while_running():
        if (place := await calls.run_after_closes(folder.do, remove_unless_directory)).is_directory:
            await calls.remove_tree(folder, place.path, request.client)
    await calls.settle(folder)


@handles(MovePath)
async def move_path(context: Context, request: MovePath) -> bool:
    return await PathTransfer(PathCalls.of(context), request).run()


@handles(CopyPath)
async def copy_path(context: Context, request: CopyPath) -> bool:
    return await PathTransfer(PathCalls.of(context), request).run()


@handles(SetProperties)
async def set_properties(context: Context, request: SetProperties) -> None:
    calls, changes = PathCalls.of(context), dict(zip(request.names, request.values, strict=False))
    folder = path_folder((await calls.run(calls.shown, request.path))[1].folder)
    await calls.run(folder.do, folder.editor.set_properties, os.fsencode(request.path), changes, request.mtime_ns)
    await calls.settle(folder)


@handles(LockPath)
async def lock_path(context: Context, request: LockPath, caller: Caller[None]) -> None:
    calls = PathCalls.of(context)
    _, place = await calls.run(calls.shown, request.path)
    with (folder := path_folder(place.folder)).while_running(), refusing():
        folder.workspace.require_writable()
        async with folder.locks.holding(place.link, place.ino, is_exclusive=request.exclusive):
            await caller.emit(None)
            await trio.sleep_forever()


@handles(GetDiskSpace)
async def get_disk_space(context: Context, request: GetDiskSpace) -> tuple[int, int]:
    workspace = context.device.require_workspace()
    store, freeable_bytes = workspace.node_store.store, await workspace.freeable_bytes()
    disk = os.statvfs(store.directory)
    return (disk.f_blocks - disk.f_bfree) * disk.f_frsize, max(store.space.spare_bytes + freeable_bytes, 0)
