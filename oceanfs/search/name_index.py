"""Keeps the index in step with the versions that this device keeps.

The index is never the truth. It only says where to look in the trees, and it is built again whenever it is in doubt.
"""

import math
from bisect import bisect_left
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from typing import TypeVar

import trio

from oceanfs.blocks.names import MissingBlock, name_in
from oceanfs.btree.tree import Tree
from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.identity import Identity
from oceanfs.ledger.ledger import Ledger
from oceanfs.runtime.signal import Signal
from oceanfs.search.database import IndexChanged, IndexDatabase
from oceanfs.search.pacing import IndexPacer
from oceanfs.search.tables import NameTables
from oceanfs.search.version_rows import TreeComparison
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.transfer.replicator import Replicator
from oceanfs.volume.inode import ROOT, Ino, Link
from oceanfs.volume.records import Records
from oceanfs.volume.when import BadWhen
from oceanfs.workspace.workspace import Workspace

T = TypeVar("T")

FIRST_REST_S, REST_S = 60, 5
SAVE_S, SAVE_ROWS = 60, 50_000
BRIEF_WAIT_S = 0.1
BATCH_VERSIONS = 32
NO_VERSION = -1
_UNREADABLE = (MissingBlock, Unavailable, Malformed, BadWhen)


class NameIndex:
    """Indexes new versions in the background, and at once when asked. A lazy device does so only when asked."""

    def __init__(
        self, identity: Identity, path: Path | None, ledger: Ledger, replicator: Replicator, workspace: Workspace
    ) -> None:
        """With no `path`, the index is in memory, and is likewise built only when asked."""
        self._path, self._ledger, self._replicator, self._workspace = path, ledger, replicator, workspace
        self.database = IndexDatabase(path, identity.seed, workspace.node_store.store.space)
        self.versions: list[int] = []
        """The versions that are indexed, in order."""
        self.unread: list[int] = []
        """The kept versions that were passed over, since their trees could not be read."""
        self._opened_for: bytes | None = None
        self._reconciled_with: object = None
        self._asked = self._answered = 0
        self._changed, self._saved_s = Signal(), 0.0
        self._pacer = IndexPacer(workspace.foreground, ledger.pending, self._changed, lambda: self._is_asked)

    @property
    def last(self) -> int:
        return self.versions[-1] if self.versions else NO_VERSION

    @property
    def is_valid(self) -> bool:
        """Whether the index has followed all that has happened to the versions that it has."""
        return self.database.is_open and self._reconciled_with == self._situation()

    def covers(self, number: int) -> bool:
        return self.is_valid and number <= self.last and not (self.unread and self.unread[0] <= number)

    async def catch_up(self) -> None:
        """Returns once every version that has committed is indexed, or is among `unread`."""
        if not self.covers(self._ledger.tip.number):
            ticket = self._asked = self._asked + 1
            self._changed.fire()
            await self._changed.until(lambda: self._answered >= ticket)

    async def catch_up_briefly(self, *, even_if_lazy: bool = False) -> None:
        """For a caller that can do without the index. A lazy device has to fetch all the history's names for it."""
        with trio.move_on_after(BRIEF_WAIT_S):
            if even_if_lazy or not self._replicator.is_lazy:
                await self.catch_up()

    async def last_touching(self, state: Records, paths: Sequence[bytes], number: int) -> int | None:
        """Returns the last kept version, up to the one that is `state`, that may have changed what is at these paths.

        That includes all below them, and the names above them. If the index cannot say, this returns `number`.
        """
        links, inodes = await self._workspace.fetcher.retrying(_along, state, paths)

        def look_up(tables: NameTables) -> int | None:
            if not self.covers(number):
                return number
            found = tables.last_change(links, inodes, number)
            return None if found is None else min(self.version_from(found), number)

        with suppress(IndexChanged):
            return await self.database.use(look_up)
        return number

    def version_from(self, number: int) -> int:
        """Returns the indexed version that a number in a row stands for."""
        return self.versions[bisect_left(self.versions, number)]

    async def run(self) -> None:
        self._saved_s = trio.current_time()
        due_s = self._saved_s + FIRST_REST_S
        signals = self._changed | self.database.changed | self._ledger.changed | self._replicator.changed
        try:
            if self._path is not None and self._path.exists():
                with suppress(IndexChanged):
                    await self._open()  # A purge may have taken effect just before the last stop.
            while True:
                await signals.until(self._is_urgent, due_s)
                if not self._is_urgent():
                    await self._wait_for_work(partial(signals.until, lambda: self._is_urgent() or self._has_work()))
                while not await self._try_pass():
                    await trio.lowlevel.checkpoint()
                due_s = trio.current_time() + REST_S
        finally:
            if self._opened_for not in (None, self._basis()):
                self.database.erase()
            self.database.close(saving=True)

    @property
    def _is_asked(self) -> bool:
        return self._asked > self._answered

    def _is_urgent(self) -> bool:
        return self._is_asked or (self.database.is_open and self._opened_for != self._basis())

    @property
    def _follows(self) -> bool:
        if self._replicator.is_lazy:
            return False
        return self.database.is_in_file if self.database.is_open else self.database.can_use_file

    def _has_work(self) -> bool:
        is_behind = self._next_number < self._replicator.whole_versions or not self.database.is_open
        return (self.database.is_open and not self.is_valid) or (is_behind and self._follows)

    @property
    def _next_number(self) -> int:
        return max([self.last, *self.unread[-1:]]) + 1

    async def _wait_for_work(self, until_work: Callable[[float], Awaitable[bool]]) -> None:
        with suppress(IndexChanged):
            has_unsaved = await self.database.use(lambda tables: tables.unsaved_rows)
            if has_unsaved and not await until_work(self._saved_s + SAVE_S):
                await self._save()
        await until_work(math.inf)

    def _basis(self) -> bytes:
        """When this changes, versions have got other trees, or the user wants some to leave no trace."""
        tip, local = self._ledger.tip, self._ledger.retained.local
        purges = [(each.purge.number, each.original_below) for each in local.purges]
        return tip.volume + repr((tip.generation, local.floor, purges)).encode()

    def _situation(self) -> object:
        return self._ledger.tip.generation, self._ledger.retained.situation

    async def _try_pass(self) -> bool:
        """Returns False if versions were dropped meanwhile, or the tables failed."""
        asked, is_asked, situation = self._asked, self._is_asked, self._situation()
        with suppress(IndexChanged):
            if not self.database.is_open or self._opened_for != self._basis():
                await self._open()
            if not self.is_valid:
                await self._reconcile(situation)
            if is_asked:
                await self._retry_unread()
                await self._extend(self._ledger.tip.number + 1, fetches=True)
                # A version in a gap of the history counts as kept until its record has come.
                self.unread = list(filter(self._ledger.retained.is_kept, self.unread))
            elif self._follows:
                await self._extend(self._replicator.whole_versions, fetches=False)
            self._answered = asked
            self._changed.fire()
            return True
        self._reconciled_with = None
        return False

    async def _open(self) -> None:
        self.versions, self.unread, self._reconciled_with, self._opened_for = [], [], None, self._basis()
        await self.database.open(self._opened_for)
        self.versions = await self.database.use(NameTables.versions)

    async def _reconcile(self, situation: object) -> None:
        """Takes out the versions that are no longer kept, and any part of one that was being added."""
        retained, stop = self._ledger.retained, min(self._next_number, self._ledger.tip.number + 1)
        kept, thinned_below = set[int](), min(retained.dropped_below, stop) if stop else 0
        for number in retained.numbers(0, thinned_below):
            kept.add(number)
            await self._pacer.pause()
            self._require(situation)
        kept.update(range(thinned_below, stop))
        staying = [each for each in self.versions if each in kept]
        if self.last > self._ledger.tip.number or (staying and not await self._has_same_root(staying[-1])):
            self.database.erase()  # The store has gone back to an earlier state, and the index has not.
            raise IndexChanged
        before = dict(zip(self.versions, [NO_VERSION, *self.versions], strict=False))
        spans = [(earlier, later) for earlier, later in pairwise([NO_VERSION, *staying]) if before[later] != earlier]
        self.versions, self.unread = staying, sorted(kept.difference(staying))
        self.unread = [each for each in self.unread if each < self.last]

        def remove(tables: NameTables) -> None:
            tables.cut_after(staying[-1] if staying else NO_VERSION)
            for span in spans:
                tables.drop_between(*span)

        await self.database.remove(remove)
        self._reconciled_with = situation

    async def _has_same_root(self, number: int) -> bool:
        with suppress(*_UNREADABLE):
            root = name_in(self._tree(number).root)
            return await self.database.use(lambda tables: tables.has_version(number, root))
        return True

    async def _retry_unread(self) -> None:
        """Goes back to before the first version that was passed over, and can be read now."""
        for number in self.unread:
            place = bisect_left(self.versions, number)
            if await self._can_compare(self.versions[place - 1] if place else NO_VERSION, number):
                self.versions = self.versions[:place]
                self.unread = [each for each in self.unread if each < self.last]
                await self.database.remove(partial(NameTables.cut_after, number=self.last))
                return

    async def _extend(self, stop: int, *, fetches: bool) -> None:
        while batch := list(islice(self._ledger.retained.numbers(self._next_number, stop), BATCH_VERSIONS)):
            if fetches and self._replicator.is_lazy:  # Together, they wait for the network only as long as one does.
                async with trio.open_nursery() as nursery:
                    for pair in pairwise([self.last, *batch]):
                        nursery.start_soon(self._prefetch, *pair)
            for number in batch:
                await self._add(number, fetches=fetches)

    async def _add(self, number: int, *, fetches: bool) -> None:
        database, read, has_rows = self.database, partial(self._read, fetches=fetches), False
        try:
            old, new = [await read(partial(self._tree, each)) for each in (self.last, number)]
            comparison = TreeComparison(old, new)
            while not comparison.is_done:
                await database.use(partial(NameTables.add_rows, number=number, rows=await read(comparison.next_rows)))
                has_rows = True
                await self._save_if_due()
        except _UNREADABLE:
            self.unread.append(number)
            if has_rows:
                await database.remove(partial(NameTables.cut_after, number=self.last))
        else:
            await database.use(lambda tables: tables.add_version(number, name_in(new.root)))
            self.versions.append(number)

    async def _prefetch(self, earlier: int, later: int) -> None:
        with suppress(IndexChanged):
            await self._can_compare(earlier, later)

    async def _can_compare(self, earlier: int, later: int) -> bool:
        read = partial(self._read, fetches=True)
        with suppress(*_UNREADABLE):
            comparison = TreeComparison(*[await read(partial(self._tree, each)) for each in (earlier, later)])
            while not comparison.is_done:
                await read(comparison.next_rows)
            return True
        return False

    async def _read(self, operation: Callable[[], T], *, fetches: bool) -> T:
        """Stops as soon as versions are dropped, so that it never fetches their blocks back."""

        def attempt() -> T:
            self._require(self._reconciled_with)
            return operation()

        await self._pacer.pause()
        return await self._workspace.fetcher.retrying(attempt) if fetches else attempt()

    def _require(self, situation: object) -> None:
        if situation != self._situation():
            raise IndexChanged

    def _tree(self, number: int) -> Tree:
        workspace = self._workspace
        return Tree(workspace.node_store) if number == NO_VERSION else workspace.timeline.version(number).tree

    async def _save_if_due(self) -> None:
        is_late = trio.current_time() >= self._saved_s + SAVE_S
        if is_late or await self.database.use(lambda tables: tables.unsaved_rows) >= SAVE_ROWS:
            await self._save()

    async def _save(self) -> None:
        await self.database.save()
        self._saved_s = trio.current_time()


def _along(state: Records, paths: Sequence[bytes]) -> tuple[list[Link], list[Ino]]:
    """Returns each name on the way to these paths, as far as the first that is absent, and the inodes at their ends."""
    links, inodes = list[Link](), list[Ino]()
    for path in paths:
        ino: Ino | None = ROOT
        for name in filter(None, path.split(b"/")):
            if ino is not None:
                links.append(Link(ino, name))
                ino = state.entry(ino, name)
        inodes += [] if ino is None else [ino]
    return links, inodes
