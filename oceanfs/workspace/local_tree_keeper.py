"""Looks after the local tree, which holds the ignored paths, between the operations of programs."""

import logging
import time

import trio

from oceanfs.blocks.names import Ref
from oceanfs.merge.units.git.entries import UnreadableRepository
from oceanfs.runtime.signal import Signal
from oceanfs.transfer.fetcher import RETRY_S, Fetcher, Unavailable
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.inode import Ino
from oceanfs.volume.working import WorkingCopy
from oceanfs.workspace.tracked_files import TrackedFiles
from oceanfs.workspace.view import View

log = logging.getLogger(__name__)

VEIL_POLL_S = 0.25
STEP_PATHS = 200


class LocalTreeKeeper:
    """Removes expired whiteouts, returns ignored ones to their directory, and shares what git begins to track."""

    def __init__(self, fetcher: Fetcher, working: WorkingCopy, view: View, changed: Signal) -> None:
        self._working, self._view, self._changed = working, view, changed
        self._retrying = fetcher.retrying
        self._tracked = TrackedFiles(working.layers, working.names, working.ignored_entries, working.numbers)
        self._indexes = working.names.unread_indexes
        self._examined: tuple[Ref, int, int] | None = None
        self._tending = trio.Lock()

    async def settle(self) -> None:
        """Does all that is due now, and tells the kernel of it."""
        await self._tend()
        await self._view.invalidate([])

    async def run(self) -> None:
        layers = self._working.layers
        while True:
            await self._changed.until(lambda: self._indexes.changes or layers.whiteouts or self._has_news())
            try:
                await self._tend()
            except Unavailable:
                await trio.sleep(RETRY_S)
            if layers.whiteouts:
                due_s = trio.current_time() + VEIL_POLL_S
                await self._changed.until(lambda: self._indexes.changes or self._has_news(), due_s)

    def _has_news(self) -> bool:
        return bool(self._working.ignored_entries.watched) and self._examined != self._state() and not self._view.steps

    def _state(self) -> tuple[Ref, int, int]:
        return self._working.base.root, self._view.steps_announced, len(self._working.ignored_entries.watched)

    async def _tend(self) -> None:
        working = self._working
        async with self._tending:
            while self._indexes.changes:
                directory, changes = next(iter(self._indexes.changes.items()))
                await self._share_tracked(directory)
                self._indexes.note_read(directory, changes)
            for link in working.names.vacated.due(time.time_ns()):
                await self._retrying(working.names.remove_whiteout, link, time.time_ns())
            now = self._state()
            for ino in list(working.ignored_entries.watched):
                await self._retrying(working.ignored_entries.move_back, ino)
            self._examined = now

    async def _share_tracked(self, directory: Ino) -> None:
        try:
            listed = await self._retrying(self._tracked.listed_in, directory)
        except UnreadableRepository as error:
            path = quoted(await self._retrying(self._working.layers.shared.path_of, directory))
            log.warning("files that %s tracks stay local if a pattern matches them. %s", path, error)
            return
        if listed is not None:
            top, paths = listed
            for start in range(0, len(paths), STEP_PATHS):
                await self._retrying(self._tracked.share, top, paths[start : start + STEP_PATHS])
                await trio.lowlevel.checkpoint()
