"""Looks after the local tree between a program's operations.

It shows veiled entries again, brings home what was put aside, and shares what git has begun to track.
"""

import logging
import time
from functools import partial

import trio

from oceanfs.blocks.names import Ref
from oceanfs.merge.units.git.entries import UnreadableRepository
from oceanfs.merge.units.git.layout import INDEX
from oceanfs.parts import Replication
from oceanfs.transfer.fetcher import RETRY_S, Unavailable
from oceanfs.transfer.subtree import shown
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.units.repository import Repository
from oceanfs.volume.use import Command
from oceanfs.volume.working import WorkingCopy
from oceanfs.workspace.tracked import Tracked
from oceanfs.workspace.view import View

log = logging.getLogger(__name__)

VEIL_POLL_S = 0.25
STEP_PATHS = 200


class Ignoring:
    def __init__(self, parts: Replication, working: WorkingCopy, view: View) -> None:
        self._signal, self._retrying, self._working, self._view = parts.signal, parts.fetcher.retrying, working, view
        self._tracked = Tracked(working.layers, working.names, working.strays, working.numbers)
        self._indexes: dict[Ino, object] = {}
        """The git directories whose index is still to be read, each with a token of its last change."""
        self._examined: tuple[Ref, int, int] | None = None
        self._tending = trio.Lock()
        working.names.on_rename = self.note_new_name

    def note_new_name(self, link: Link) -> None:
        """If it is git's index, its repository is held back until the files that it lists are shared."""
        working, use = self._working, self._working.files.use
        if link.name != INDEX or not (working.names.scopes.follows_gitignore or working.names.checkouts.are_waiting()):
            return
        if (repository := Repository.at(working.layers.shared, link)) is not None:
            if link.parent not in self._indexes:
                is_unread = partial(self._indexes.__contains__, link.parent)
                use.commands.append(Command(repository, link.parent, time.time_ns(), is_unread))
            self._indexes[link.parent] = object()
            self._signal.fire()

    async def settle(self) -> None:
        """Does all that is due now, and tells the kernel of it."""
        await self._tend()
        if self._view.listener is not None:
            await self._view.listener([])

    async def run(self) -> None:
        layers = self._working.layers
        while True:
            await self._signal.until(lambda: self._indexes or layers.veiled or self._has_news())
            try:
                await self._tend()
            except Unavailable:
                await trio.sleep(RETRY_S)
            if layers.veiled:
                await self._signal.until(lambda: self._indexes or self._has_news(), trio.current_time() + VEIL_POLL_S)

    def _has_news(self) -> bool:
        return bool(self._working.strays.watched) and self._examined != self._state() and not self._view.moves

    def _state(self) -> tuple[Ref, int, int]:
        return self._working.base.root, self._view.moves_made - len(self._view.moves), len(self._working.strays.watched)

    async def _tend(self) -> None:
        working = self._working
        async with self._tending:
            while self._indexes:
                directory, token = next(iter(self._indexes.items()))
                await self._share_tracked(directory)
                if self._indexes[directory] is token:
                    del self._indexes[directory]
                    working.files.use.end_commands()
            for link in working.names.vacated.due(time.time_ns()):
                await self._retrying(working.names.unveil, link, time.time_ns())
            now = self._state()
            for ino in list(working.strays.watched):
                await self._retrying(working.strays.bring_home, ino)
            self._examined = now

    async def _share_tracked(self, directory: Ino) -> None:
        try:
            listed = await self._retrying(self._tracked.listed_in, directory)
        except UnreadableRepository as error:
            path = shown(await self._retrying(self._working.layers.shared.path_of, directory))
            log.warning("files that %s tracks stay local if a pattern matches them. %s", path, error)
            return
        if listed is not None:
            top, paths = listed
            for start in range(0, len(paths), STEP_PATHS):
                await self._retrying(self._tracked.share, top, paths[start : start + STEP_PATHS])
                await trio.lowlevel.checkpoint()
