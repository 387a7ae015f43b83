"""Moves and copies by path.

Within a folder a move is a rename, and a copy shares blocks. Two folders have different keys, so between them each file
is read and written. A move then removes what it has copied, once the copy is on the disk, unless that has changed.
"""

import errno
import os
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from itertools import count

import trio

from oceanfs.api.by_path import ABSENT, CopyPath, MovePath, WritePath
from oceanfs.commands.webdav.folders import PathFolder
from oceanfs.commands.webdav.path_calls import READ_BYTES, PathCalls, path_folder
from oceanfs.errors import NotAllowed, WrongKind
from oceanfs.filesystem.by_path.places import PathPlace
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.evaluation import tag_of
from oceanfs.volume.inode import FsError, Inode


class PathTransfer:
    """One move or copy. A file that replaces a file is a save."""

    _source_folder: PathFolder
    _target_folder: PathFolder

    def __init__(self, calls: PathCalls, request: MovePath | CopyPath) -> None:
        self._calls, self._places, self._request, self._client = calls, calls.places, request, request.client
        self._is_move = isinstance(request, MovePath)
        self._copied: list[tuple[bytes, bytes]] = []
        """For a move between folders, the path and the tag of each original, after those of its directory."""

    async def run(self) -> bool:
        """Returns whether something was replaced."""
        calls, request = self._calls, self._request
        self._source_folder = old = await calls.folder_of_name(os.fsencode(request.path))
        self._target_folder = new = await calls.folder_of_name(os.fsencode(request.target))
        is_rename = self._is_move and old is new
        with old.while_running(), new.while_running():
            if self._is_move and not is_rename:
                await self._check_movable((await calls.run_after_closes(new.do, self._ends))[0])
            source, target, is_clear = await calls.run_after_closes(new.do, self._attempt)
            has_replaced = target.node is not None
            while not is_clear:
                await calls.remove_tree(new, target.path, self._client)
                source, target, is_clear = await calls.run_after_closes(new.do, self._attempt)
            if not is_rename:
                await self._finish_copy(source, target.path, may_replace=request.overwrite)
                if source.is_directory and (isinstance(request, MovePath) or request.recursive):
                    await self._copy_entries(source.path, target.path)
            await calls.settle(new)
            if self._copied:
                await self._remove_originals()
        return has_replaced

    def _ends(self) -> tuple[PathPlace, PathPlace]:
        request, editor = self._request, self._target_folder.editor
        source = editor.existing(os.fsencode(request.path), request.expected)
        source = source if self._is_move else self._places.followed(source) or source
        target = editor.destination(os.fsencode(request.target), self._client)
        if self._is_move:
            self._source_folder.do(self._source_folder.editor.require_changeable, source)
        editor.check_transfer(source, target, overwrite=request.overwrite)
        return source, target

    def _attempt(self) -> tuple[PathPlace, PathPlace, bool]:
        source, target = self._ends()
        if is_clear := target.node is None or not (source.is_directory or target.is_directory):
            if self._is_move and self._source_folder is self._target_folder:
                self._target_folder.editor.move(source, target, self._client)
            else:
                self._begin_copy(source, target)
        return source, target, is_clear

    def _begin_copy(self, source: PathPlace, target: PathPlace) -> None:
        if not (source.is_file and source.folder is not self._target_folder):
            self._target_folder.editor.copy(source, target, self._client)

    async def _finish_copy(self, source: PathPlace, target: bytes, *, may_replace: bool) -> None:
        inode = source.inode
        if source.is_file and source.folder is not self._target_folder:
            inode = await self._upload(source, target, may_replace=may_replace)
        if self._is_move and inode is not None:
            self._copied.append((source.path, _state_of(inode)))

    async def _upload(self, source: PathPlace, target: bytes, *, may_replace: bool) -> Inode:
        calls, offsets = self._calls, count(0, READ_BYTES)
        inode = await calls.run(self._places.whole, source)

        async def next_piece() -> bytes:
            await trio.lowlevel.checkpoint()
            return await calls.run(source.folder.read, inode.content, next(offsets), READ_BYTES)

        mtime_ns = inode.mtime_ns if self._is_move else None
        request = WritePath(os.fsdecode(target), self._client, None if may_replace else ABSENT, mtime_ns)
        with path_folder(source.folder).while_running(), source.folder.workspace.holding(lambda: [inode.content.ref]):
            await calls.upload(request, next_piece, source)
        return inode

    async def _copy_entries(self, source: bytes, target: bytes) -> None:
        """Copies all that is below one directory into another, and symlinks as they are."""

        def copy(child: PathPlace) -> None:
            directory = self._calls.find_again(os.path.dirname(target + child.path.removeprefix(source)))
            place = self._places.exactly(directory, child.name)
            if place.name_folder is not self._target_folder:
                raise FsError(errno.EXDEV)
            self._begin_copy(child, place)

        async with aclosing(self._walk(source, copy)) as children:
            async for child in children:
                await self._finish_copy(child, target + child.path.removeprefix(source), may_replace=False)

    async def _check_movable(self, source: PathPlace) -> None:
        def check(place: PathPlace) -> None:
            if place.is_shared:
                raise NotAllowed(
                    f"{quoted(place.path)} is shared, so it moves only within its folder; unshare it first."
                )
            if not (place.is_file or place.is_directory or place.is_symlink):
                raise NotAllowed(f"{quoted(place.path)} is a special file, which cannot move to another folder.")
            self._source_folder.do(self._source_folder.editor.require_changeable, place)

        await self._calls.run(check, source)
        if source.is_directory:
            async for _ in self._walk(source.path, check):
                pass

    async def _walk(self, top: bytes, visit: Callable[[PathPlace], None]) -> AsyncGenerator[PathPlace]:
        """Visits each entry in the step that finds it, and then yields it. A directory comes before its entries."""

        def step(path: bytes, after: bytes) -> PathPlace | None:
            if not (directory := self._calls.find_again(path)).is_directory:
                raise FsError(errno.ENOTDIR)
            if (child := next(self._places.children(directory, after), None)) is not None:
                visit(child)
            return child

        directories, steps = [(top, b"")], count(1)
        while directories:
            path, after = directories.pop()
            if (child := await self._calls.run(self._target_folder.do, step, path, after)) is not None:
                directories.append((path, child.name))
                if child.is_directory:
                    directories.append((child.path, b""))
                yield child
            await self._calls.pause(self._target_folder, next(steps))

    async def _remove_originals(self) -> None:
        calls, folder, kept = self._calls, self._source_folder, list[bytes]()

        def remove(path: bytes, state: bytes) -> None:
            if (place := self._places.find_exactly(path)) is None:
                return
            is_busy = place.is_shared or place.folder.workspace.working.files.in_progress.is_writing(place.ino)
            has_entries = place.is_directory and next(self._places.children(place), None) is not None
            if is_busy or has_entries or _state_of(self._places.whole(place)) != state:
                kept.append(path)
            else:
                folder.editor.remove(place, self._client)

        for done, (path, state) in enumerate(reversed(self._copied), 1):
            await calls.run_after_closes(folder.do, remove, path, state)
            await calls.pause(folder, done)
        await calls.settle(folder)
        if kept:
            raise WrongKind(f"{quoted(kept[0])} changed while it was being moved, so it is now in both places.")


def _state_of(inode: Inode) -> bytes:
    return b"" if inode.is_directory else tag_of(inode)
