"""Shows a program that takes a lock what the last holder wrote, even in the files that it has open."""

from collections.abc import Callable, Collection
from contextlib import suppress

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.locks.open_files import OpenFiles, is_plain
from oceanfs.filesystem.locks.repositories import is_within, until_git_is_done
from oceanfs.filesystem.locks.table import LockedFile
from oceanfs.filesystem.locks.written_files import WrittenFiles
from oceanfs.history.vector import Vector
from oceanfs.ledger.ledger import Ledger
from oceanfs.locking.members import MAX_UNANSWERED, REPEAT_S
from oceanfs.peers.peers import Peers
from oceanfs.runtime.signal import Signals
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.inode import FsError, Ino
from oceanfs.volume.units.kinds import unit_opened_at
from oceanfs.volume.units.sqlite import SqliteDatabase
from oceanfs.workspace.workspace import Workspace


class CatchUp:
    """Waits for other devices' writes, and brings up to date the open files that the view has held back."""

    def __init__(
        self, workspace: Workspace, ledger: Ledger, peers: Peers, files: OpenFiles, written: WrittenFiles
    ) -> None:
        self._workspace, self._ledger, self._peers, self._files = workspace, ledger, peers, files
        self._working, self._view, self._retrying = workspace.working, workspace.view, workspace.fetcher.retrying
        self._written = written
        self._unsettled: dict[int, object] = {}
        """The nodes whose old pages the kernel may still have, each with a token of the call that outdated them."""
        self._known_sizes: dict[int, int] = {}
        """The size that the kernel has for each of those that are being brought up to date."""
        self._extending = trio.Lock()

    @property
    def is_underway(self) -> bool:
        return bool(self._unsettled)

    def behind(self, file: LockedFile, groups: Collection[int]) -> dict[int, Ino]:
        """Returns by node the files that a lock would bring up to date. A database that is locked stays as it is."""
        working, nodes, node = self._working, self._files.nodes, file.node
        locked = nodes.ino(node)
        if not (held := working.held_files | ({locked} if working.is_held_back(locked) else set())):
            return {}
        # Whoever has one of these open, it is held back for all programs, and so for the lock's taker too.
        written = held.intersection(map(working.layers.shared.resolve, self._written.under(file.keys)))
        chosen = {node, *(each for ino in written for each in nodes.nodes_of(ino))}
        guarded = self._files.guarded(chosen, groups, held.__contains__)
        return {
            each: ino
            for each, ino in guarded.items()
            if working.may_catch_up(ino)
            and (is_plain(working, working.named(ino)) or (each == node and not file.holdings and self._locks_all(ino)))
        }

    def is_settled(self, file: LockedFile) -> bool:
        """Whether the kernel shows the file as the working copy does, with no git command holding that back."""
        is_held = is_within(self._working, self._files.nodes.ino(file.node), self._working.kept_units)
        return not (self._unsettled or is_held or self._twins(file))

    async def until_arrived(self, unseen: Callable[[], Vector], changed: Signals) -> None:
        """Waits for the writes, for as long as any data flows. They shrink when their device is left out."""
        ledger, idle = self._ledger, 0

        def missing() -> int:
            return sum(max(counter - ledger.pending.vector[writer], 0) for writer, counter in unseen().counters.items())

        while (was_missing := missing()) and idle < MAX_UNANSWERED:
            since_s = trio.current_time()
            await (ledger.changed | changed).until(lambda: not missing(), since_s + REPEAT_S)
            is_flowing = any(peer.channel.last_bulk_s > since_s for peer in self._peers.all())
            idle = 0 if is_flowing or missing() < was_missing else idle + 1

    async def show_arrived(self, node: int, groups: Collection[int], writes: Vector) -> None:
        """Shows all that is here, though still not in the files that are held back."""
        await self._retrying(self._share_new_files, node, groups)
        if self._view.is_stalled:  # It may be about to try again, now that the device with the blocks is in reach.
            deadline_s = trio.current_time() + MAX_UNANSWERED * REPEAT_S
            await self._workspace.changed.until(lambda: self._workspace.publisher.seen.covers(writes), deadline_s)
        await self._until_shown()
        if is_within(self._working, self._files.nodes.ino(node), self._working.kept_units):
            await until_git_is_done(self._workspace, self._files, [node])
            await self._until_shown()

    async def show_in(self, file: LockedFile, behind: dict[int, Ino]) -> None:
        """Brings these files up to date, and returns once the kernel has nothing older of them or of any other."""
        self._unsettled |= dict.fromkeys([*behind, *self._twins(file)], object())
        dropped, stale = dict(self._unsettled), self._working.files.stale_pages
        for each, ino in behind.items():
            with suppress(FsError, MissingBlock):
                self._known_sizes.setdefault(each, self._working.stat(ino).content.size_bytes)
        self._working.catch_up(behind.values())
        await self._until_shown()
        await self._view.until_announced()
        for each, call in dropped.items():
            before = list(stale.replacements.get(ino := self._files.nodes.ino(each), ()))
            await self._tell_growth(each)
            await self._files.drop_pages(each)
            stale.note_dropped(ino, before)
            if self._unsettled.get(each) is call:
                del self._unsettled[each]
                self._known_sizes.pop(each, None)

    async def _tell_growth(self, node: int) -> None:
        """Each growth is told once, before any lock is granted on it, so the byte cannot replace a holder's write."""
        working, extend = self._working, self._files.extend
        async with self._extending:
            with suppress(FsError, Unavailable):  # The file may have gone meanwhile, or its content be out of reach.
                ino = self._files.nodes.ino(node)
                size_bytes = (await self._retrying(working.stat, ino)).content.size_bytes
                if extend is not None and size_bytes > self._known_sizes.get(node, size_bytes):
                    if last_byte := await self._retrying(working.files.read, ino, size_bytes - 1, 1):
                        await extend(node, size_bytes, bytes(last_byte))
                    self._known_sizes[node] = size_bytes

    def _twins(self, file: LockedFile) -> list[int]:
        """Lists the nodes that may have old pages because a lock's last holder here wrote through another."""
        nodes = self._files.nodes
        return nodes.twins([nodes.ino(file.node), *self._written.under(file.keys)])

    async def _until_shown(self) -> None:
        """A view that is stalled may stay so, and a lock must not wait for ever."""
        view = self._view
        while not view.is_stalled:
            with trio.move_on_after(REPEAT_S):
                return await view.until_shown()
        return self._working.give_up_catching_up()

    def _share_new_files(self, node: int, groups: Collection[int]) -> None:
        """Stops withholding the locked file, and new empty ones, since another device may have made them too."""
        working, unfinished = self._working, self._working.files.in_progress.finished()
        for each, ino in self._files.guarded({node}, groups, unfinished.__contains__).items():
            is_new = unfinished[ino] is None and not working.stat(ino).content.size_bytes
            if (each == node or is_new) and is_plain(working, ino):
                working.finish(ino)
                self._workspace.publisher.publish()

    def _locks_all(self, ino: Ino) -> bool:
        """Whether a lock on this file stands for its whole database. SQLite's connections go by their own locks."""
        link = (shared := self._working.layers.shared).first_link(ino)
        return link is not None and not isinstance(unit_opened_at(shared, link), SqliteDatabase)
