"""What the handlers of the calls by path share: finding a path, running an operation, and refusing."""

import errno
import os
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from typing import ParamSpec, TypeVar

import trio

from oceanfs.api.by_path import (
    RemoteClient,
    SavedFile,
    WritePath,
    WriteSmallFile,
)
from oceanfs.blocks.space import DiskFull, RoomNeeded
from oceanfs.commands.handlers import Context
from oceanfs.commands.webdav.folders import PathFolder, fetching, top_of
from oceanfs.commands.webdav.links import SharedLinks
from oceanfs.errors import Invalid, Locked, NoRoom, NotAllowed, NotFound, NotLocal, Occupied, OceanError, WrongKind
from oceanfs.filesystem.by_path.folder_nodes import FolderNodes
from oceanfs.filesystem.by_path.path_locks import MAX_LOCKS
from oceanfs.filesystem.by_path.places import PathPlace
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.inode import MAX_NAME_BYTES, FsError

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
    errno.EXDEV: (WrongKind, "A shared directory cannot be ignored, or one has just been shared or unshared."),
    errno.ENOLCK: (NoRoom, f"{MAX_LOCKS} files are locked already; unlock some."),
}


@contextmanager
def refusing() -> Iterator[None]:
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


class PathCalls:
    """Runs operations by path in a top folder, and in whichever nested one the path leads to."""

    def __init__(self, context: Context) -> None:
        self._top, self._links = context.part(PathFolder), context.part(SharedLinks)
        self.places = self._top.places

    @staticmethod
    def of(context: Context) -> "PathCalls":
        return top_of(context).part(PathCalls)

    async def run_after_closes(self, operation: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """For an operation that treats a file differently while a program is writing it."""
        for folder in self._top.running_folders():
            await folder.until_closes_are_known()
        return await self.run(operation, *args, **kwargs)

    async def run(self, operation: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Runs an operation between two others, again from the top after each wait for a block or for room."""
        with refusing():
            while True:
                self._top.workspace.foreground.last_request_s = time.monotonic()
                try:
                    return await fetching(operation, *args, **kwargs)
                except RoomNeeded as needed:
                    await needed.make_room()

    async def settle(self, folder: PathFolder) -> None:
        """Waits until what was changed is on the disk, and in the mount."""
        with folder.while_running():
            with refusing():
                await folder.workspace.publisher.make_durable()
            await folder.editor.announcer.until_told()

    async def pause(self, folder: PathFolder, done: int) -> None:
        """Lets others in during long work, and keeps the mount from falling behind."""
        await trio.lowlevel.checkpoint()
        if done % BATCH_ENTRIES == 0:
            await folder.editor.announcer.until_told()

    def find(self, path: str, link: str | None = None) -> PathPlace:
        return self.places.find(os.fsencode(path), None if link is None else self._links.top_of(link))

    def find_again(self, path: bytes) -> PathPlace:
        """Finds a path that had no symlinks on its way. If one has since come, it is not followed."""
        if (place := self.places.find(path)).path != path:
            raise FsError(errno.ENOTDIR)
        return place

    def shown(self, path: str, link: str | None = None) -> tuple[bytes, PathPlace]:
        """Returns a path's last name, and the file or directory that it leads to."""
        if (place := self.places.followed(named := self.find(path, link))) is None:
            raise FsError(errno.ENOENT)
        return named.name, place

    async def folder_of_name(self, path: bytes) -> PathFolder:
        """Finds the folder in which a path's last name is made or removed. Its editor refuses if that changes."""
        if not self._top.context.device.ledger.roster.nested:
            return self._top
        return path_folder((await self.run(self.places.find, path)).name_folder)

    async def upload(
        self,
        request: WritePath | WriteSmallFile,
        next_piece: Callable[[], Awaitable[bytes]],
        original: PathPlace | None = None,
    ) -> tuple[PathFolder, SavedFile]:
        folder = await self.folder_of_name(path := os.fsencode(request.path))
        editor, offset = folder.editor, 0
        with folder.while_running():
            upload = await self.run_after_closes(folder.do, editor.begin_upload, path, request.client, request.expected)
            try:
                with folder.workspace.holding(lambda: [upload.vacated.inode.content.ref] if upload.vacated else []):
                    while piece := await next_piece():
                        await self.run(folder.do, editor.write, upload, offset, piece)
                        offset += len(piece)
                    finish = partial(editor.finish_upload, upload, request.mtime_ns, original)
                    return folder, await self.run_after_closes(folder.do, finish)
            finally:
                editor.end_upload(upload.ino)

    async def remove_tree(self, folder: PathFolder, top: bytes, client: RemoteClient) -> None:
        """Removes from the bottom up. Each step looks afresh, since others may change the tree meanwhile.

        It never enters a shared directory, whose files are the guests' too.
        """

        def remove_or_descend(path: bytes) -> bytes | None:
            place = self.find_again(path)
            if place.is_directory and not place.is_shared and (child := next(self.places.children(place), None)):
                return child.path
            if place.node is not None:
                folder.editor.remove(place, client)
            return None

        paths, steps = [top], count(1)
        while paths:
            if (below := await self.run(folder.do, remove_or_descend, paths[-1])) is None:
                paths.pop()
            else:
                paths.append(below)
            await self.pause(folder, next(steps))


def path_folder(folder: FolderNodes) -> PathFolder:
    assert isinstance(folder, PathFolder)
    return folder
