"""The folders that a path may lead through: a top one, and those that are shown at its shared directories."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

import trio

from oceanfs.commands.handlers import Context
from oceanfs.errors import NotLocal
from oceanfs.filesystem.by_path.editor import ClientEditor
from oceanfs.filesystem.by_path.folder_nodes import NOT_RUNNING, FolderNodes, MissingInFolder
from oceanfs.filesystem.by_path.path_locks import PathLocks
from oceanfs.filesystem.by_path.places import Places
from oceanfs.volume.inode import Ino

P = ParamSpec("P")
T = TypeVar("T")


def top_of(context: Context) -> Context:
    return context if context.parent is None else top_of(context.parent)


async def fetching(operation: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Runs an operation again after each block that it finds missing has been fetched."""
    while True:
        try:
            return operation(*args, **kwargs)
        except MissingInFolder as missing:
            await missing.workspace.fetcher.fetch_missing(missing)


class PathFolder(FolderNodes):
    """One folder, with what changes it by path. Every path is from the root of its top folder."""

    def __init__(self, context: Context) -> None:
        super().__init__(context.device.require_workspace())
        self.context, self._device_locks = context, context.device.require_locks()
        assert context.mount.shown is not None
        self.shown = context.mount.shown
        self.places: Places = Places(self) if context.parent is None else context.parent.part(PathFolder).places
        self.editor = ClientEditor(self, self.places)
        self.locks = PathLocks(self.workspace.working.layers, self._device_locks)
        self.shown.locks_by_path = self.locks
        self._calls: set[trio.CancelScope] = set()
        if context.parent is not None:
            context.nursery.start_soon(self._end_calls_with_folder)

    def is_covered(self, directory: Ino) -> bool:
        return directory in self.shown.nested

    def nested_at(self, directory: Ino) -> "PathFolder | None":
        running, shown = self.context.nested.running.values(), self.shown.nested.get(directory)
        return next((each.part(PathFolder) for each in running if shown and each.mount.shown is shown), None)

    def has_guests(self, directory: Ino) -> bool:
        return any(each.directory == directory and not each.ended for each in self.context.device.ledger.roster.nested)

    def shown_folders(self) -> Iterator["PathFolder"]:
        """Yields this folder, and each that runs and can be reached from it by a path."""
        yield self
        for directory in list(self.shown.nested):
            if (nested := self.nested_at(directory)) is not None and self.shown.path_of(directory) is not None:
                yield from nested.shown_folders()

    def running_folders(self) -> Iterator["PathFolder"]:
        yield self
        for each in list(self.context.nested.running.values()):
            if each.device.workspace is not None:
                yield from each.part(PathFolder).running_folders()

    def do(self, operation: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Runs an operation whose missing blocks are this folder's, but for those on the way here."""
        self.workspace.foreground.last_request_s = time.monotonic()
        with self:
            return operation(*args, **kwargs)

    async def until_closes_are_known(self) -> None:
        if self.workspace.working.files.in_progress.finished():
            await self._device_locks.until_closes_are_known()
            await trio.lowlevel.checkpoint()

    @contextmanager
    def while_running(self) -> Iterator[None]:
        """Ends a call that uses this folder when the folder stops. The call came by the top one's socket."""
        with trio.CancelScope() as scope:
            self._calls.add(scope)
            try:
                yield
            finally:
                self._calls.remove(scope)
        if scope.cancelled_caught:
            raise NotLocal(NOT_RUNNING)

    async def _end_calls_with_folder(self) -> None:
        try:
            await trio.sleep_forever()
        finally:
            for scope in self._calls:
                scope.cancel()
