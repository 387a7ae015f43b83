"""`find`: searches the names of the present, of the work that waits to commit, and of all the kept history."""

import os
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from typing import NamedTuple

import trio

from oceanfs.api.mount_table import encode_path
from oceanfs.api.search import FindLastState, FindNames, FoundPath, PathRemoval, SearchCoverage
from oceanfs.commands.caller import Caller
from oceanfs.commands.file_kinds import kind_of
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.history.last_state import LastState, last_state, path_now, state_before
from oceanfs.commands.history.steps_back import HistoryStep, HistorySteps
from oceanfs.commands.times import local_time
from oceanfs.device import Device
from oceanfs.encoding.shapes import Malformed
from oceanfs.search.database import IndexChanged
from oceanfs.search.patterns import NamePattern
from oceanfs.search.tables import NameRow, NameTables
from oceanfs.search.version_rows import NameScan, TreeComparison
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.describe import counterpart
from oceanfs.volume.followed_path import place_in
from oceanfs.volume.inode import Ino, Inode, Link
from oceanfs.volume.records import KnownPaths, Records
from oceanfs.volume.when import BadWhen

BRIEF_WAIT_S = 0.3
"""If the index takes longer than this to catch up, the present is searched without it."""
BATCH_PATHS, STEP_PATHS = 128, 16
REMEMBERED_STEPS = 64

Send = Callable[[tuple[FoundPath, ...]], Awaitable[None]]


@handles(FindNames)
async def find_names(context: Context, request: FindNames, caller: Caller[tuple[FoundPath, ...]]) -> SearchCoverage:
    return await search_names(context.device, request, caller.emit)


@handles(FindLastState)
async def find_last_state(context: Context, request: FindLastState) -> FoundPath | None:
    last = await last_state(context.device, path := encode_path(request.path))
    return None if last is None else await context.device.fetcher.retrying(_as_found, last, path)


async def search_names(device: Device, request: FindNames, send: Send) -> SearchCoverage:
    results = _Results(send, request.limit)
    try:
        while True:
            with suppress(IndexChanged, BadWhen):  # Versions were dropped meanwhile.
                steps = await device.fetcher.retrying(HistorySteps, device)
                coverage = await _Search(device, steps, request, results).run()
                break
    except _LimitReached:
        coverage = SearchCoverage(has_more=True)
    await results.flush()
    return coverage


def _as_found(last: LastState, place: bytes, is_reused: bool = False) -> FoundPath:
    inode = Records(last.tree)[last.ino]
    moved_to, went_to = (None if each is None else os.fsdecode(each) for each in (last.moved_to, last.went_to))
    removal = PathRemoval(
        local_time(last.deleted_ns), last.deleted_by, os.fsdecode(place), moved_to, went_to, is_reused
    )
    facts = last.version, last.when, kind_of(inode), inode.content.size_bytes
    return FoundPath(os.fsdecode(last.path), True, *facts, removal)


def _stands_in_for(new: Inode, old: Inode) -> bool:
    """Whether nothing is missed by not listing `old`. What was in a directory is listed name by name."""
    return kind_of(new) == kind_of(old) and (new.is_directory or new.content == old.content)


class _GonePath(NamedTuple):
    path: bytes
    place: bytes
    """Where the path would be now."""
    is_reused: bool = False


class _LimitReached(Exception):
    """There is one more result than was asked for."""


class _Results:
    """Sends each place once, though the search may begin again."""

    def __init__(self, send: Send, limit: int | None) -> None:
        self._send, self._limit = send, limit
        self._waiting: list[FoundPath] = []
        self._places: set[bytes] = set()

    async def add(self, place: bytes, found: FoundPath) -> None:
        if place not in self._places:
            if len(self._places) == self._limit:
                raise _LimitReached
            self._places.add(place)
            self._waiting.append(found)
        if len(self._waiting) >= BATCH_PATHS:
            await self.flush()

    async def flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        if waiting:
            await self._send(tuple(waiting))
        await trio.lowlevel.checkpoint()


class _Search:
    """One try at a search. The index only suggests names, and each is then looked up in the trees."""

    def __init__(self, device: Device, steps: HistorySteps, request: FindNames, results: _Results) -> None:
        self._device, self._steps, self._request, self._results = device, steps, request, results
        self._index, self._retrying = device.require_name_index(), device.fetcher.retrying
        self._pattern, self._present, self._paths = NamePattern(request.words), steps.present, KnownPaths(steps.present)
        self._directory = None if request.directory is None else encode_path(request.directory)
        self._is_for_deleted = request.deleted_only or request.directory is not None
        self._wants_present = not self._is_for_deleted
        self._step_at = lru_cache(REMEMBERED_STEPS)(steps.at_or_before)
        self._past_places: set[bytes] = set()
        self._past_links: set[Link] = set()
        self._after_snapshots: list[int] = []
        self._revision, self._lacks_history = 0, False

    async def run(self) -> SearchCoverage:
        index, newest = self._index, self._steps.newest_version
        with trio.move_on_after(BRIEF_WAIT_S) as brief_wait:
            await index.catch_up()
        if self._wants_present and (brief_wait.cancelled_caught or index.last < newest or index.unread):
            await self._scan_present()
        if brief_wait.cancelled_caught:
            if not self._request.waits:
                return SearchCoverage(indexed_share=min(max(index.last, 0) / (newest + 1), 1))
            await index.catch_up()
        if not index.is_valid:
            raise IndexChanged
        self._revision, self._lacks_history = index.database.revision, bool(index.unread)
        with self._noting_gaps():
            self._after_snapshots = sorted(await self._retrying(lambda: self._steps.lone_snapshots))
        if self._wants_present:
            await self._compare_present()
        if self._directory is None:
            ended = await self._all_names()
            await self._waiting_work()
            await self._add_ended(ended)
        else:
            await self._waiting_work()
            await self._deaths_in(self._directory)
        await self._snapshots_from(0)
        return SearchCoverage(lacks_history=self._lacks_history)

    async def _scan_present(self) -> None:
        scan = NameScan(self._present.draft.base)
        while not scan.is_done:
            await self._add_present(await self._retrying(scan.next_links))
        self._wants_present = False

    async def _compare_present(self) -> None:
        """Finds the names that have not committed."""
        comparison = TreeComparison(self._steps.newest.draft.base, self._present.draft.base)
        while not comparison.is_done:
            await self._add_present([each.link for each in await self._retrying(comparison.next_entries) if each.new])

    async def _all_names(self) -> list[NameRow]:
        """Adds those of the indexed names that the present has, and returns each file's last end under each name."""
        last_ends: dict[tuple[Ino, bytes, Ino], NameRow] = {}

        async def take(page: list[NameRow]) -> None:
            living = []
            for row in page:
                if row.died is None or row.died > self._steps.newest_version:
                    living.append(Link(row.parent, row.name))
                else:
                    last_ends.setdefault((row.parent, row.name, row.lineage), row)
            await self._add_present(living[::-1] if self._wants_present else [])

        await self._visit(NameTables.names_after, take)
        return sorted(last_ends.values(), key=lambda row: -(row.died or 0))

    async def _deaths_in(self, directory: bytes) -> None:
        """Looks in the directory that has this path, and in any other that had it."""
        names = [name for name in directory.split(b"/") if name]
        earlier = await self._index.database.use(partial(NameTables.inodes_at, names=names), self._revision)
        present = await self._retrying(self._present.find, directory)
        for parent in filter(None, (present, *sorted(earlier - {present}))):
            await self._visit(partial(NameTables.deaths_after, parent=parent), self._add_ended)

    async def _visit(
        self, query: Callable[..., list[NameRow]], take: Callable[[list[NameRow]], Awaitable[None]]
    ) -> None:
        """Gives `take` the rows that match, a page at a time."""
        use, query, last = self._index.database.use, partial(query, up_to=self._steps.newest_version), None
        while page := await use(partial(query, row=last), self._revision):
            await take([row for row in page if self._pattern.matches_name(row.name)])
            await self._results.flush()
            last = page[-1]

    async def _waiting_work(self) -> None:
        for position in range(self._steps.last_position, self._steps.newest_version, -1):
            with self._noting_gaps():
                await self._add_removed_by(await self._retrying(self._step_at, position))

    async def _snapshots_from(self, position: int) -> None:
        """Searches the snapshots of no kept version that come just before this position, or later."""
        while self._after_snapshots and self._after_snapshots[-1] >= position:
            with self._noting_gaps():
                steps = await self._retrying(self._steps.into, later := self._after_snapshots.pop())
                for step in steps[: len(self._steps.lone_snapshots[later])]:
                    await self._add_removed_by(step)

    async def _add_removed_by(self, step: HistoryStep | None) -> None:
        """Does without the index, which has no rows for this step."""
        assert step is not None
        comparison = TreeComparison(step.before.draft.base, step.after.draft.base)
        while not comparison.is_done:
            for link, old, _ in await self._retrying(comparison.next_entries):
                if old is not None and self._pattern.matches_name(link.name):
                    await self._add_past(step, link)
            await self._results.flush()

    async def _add_ended(self, rows: list[NameRow]) -> None:
        for number, row in enumerate(rows, 1):
            if row.died is not None and row.died <= self._steps.newest_version:
                if self._index.database.revision != self._revision or not self._index.is_valid:
                    raise IndexChanged
                await self._snapshots_from(position := self._index.version_from(row.died))
                with self._noting_gaps():
                    if await self._retrying(self._may_be_listed, row):
                        await self._add_past(await self._retrying(self._step_at, position), Link(row.parent, row.name))
            if number % STEP_PATHS == 0:
                await self._results.flush()

    def _may_be_listed(self, row: NameRow) -> bool:
        """Rules out, without reading the past, a name that has been listed and the earlier saves of a present file."""
        if (link := Link(row.parent, row.name)) in self._past_links:
            return False
        if (occupant := self._present.entry(*link)) is None:
            return True
        return self._is_for_deleted and self._present.lineage_of(occupant) != row.lineage

    async def _add_present(self, links: list[Link]) -> None:
        for link in links:
            if self._pattern.matches_name(link.name) and (found := await self._retrying(self._in_present, link)):
                await self._results.add(os.fsencode(found.path), found)
        await self._results.flush()

    def _in_present(self, link: Link) -> FoundPath | None:
        steps, present = self._steps, self._present
        if (ino := present.entry(*link)) is None:
            return None
        if not self._pattern.matches_directory(os.path.dirname(path := self._paths.at(link))):
            return None
        has_committed = steps.newest.draft.base.root == present.draft.base.root or steps.newest.find(path)
        version, inode = steps.newest_version if has_committed else None, present[ino]
        return FoundPath(os.fsdecode(path), False, version, None, kind_of(inode), inode.content.size_bytes, None)

    async def _add_past(self, step: HistoryStep | None, link: Link) -> None:
        if step is not None and (gone := await self._retrying(self._gone_in, step, link)) is not None:
            last = await state_before(self._device, self._steps, step, gone.path)
            await self._results.add(gone.place, await self._retrying(_as_found, last, gone.place, gone.is_reused))

    def _gone_in(self, step: HistoryStep, link: Link) -> _GonePath | None:
        """Returns None unless the name went in that step, and is to be listed."""
        present = self._present
        if (ino := step.before.entry(*link)) is None:
            return None
        has_died = counterpart(step.before, step.after, ino) is None
        if (successor := step.after.entry(*link)) is not None:
            # A file that is made anew within one version, as by a merge, was rewritten and not deleted.
            is_rewritten = step.version == step.position - 1 and successor not in step.before
            if not has_died or (is_rewritten and step.after[successor].is_file and step.before[ino].is_file):
                return None
        place = place_in(present, step.before, path := step.before.path_at(link))
        if place in self._past_places or self._directory not in (None, os.path.dirname(place)):
            return None
        if not self._pattern.matches_directory(os.path.dirname(path)):
            return None
        moved_to, occupant = path_now(step.before, present, ino), present.find(place)
        if occupant is not None:
            is_deleted = self._is_for_deleted and has_died and moved_to is None
            if not is_deleted or _stands_in_for(present[occupant], step.before[ino]):
                return None
        self._past_places.add(place)
        self._past_links.add(link)
        is_listed = moved_to is None or (not self._is_for_deleted and os.path.basename(moved_to) != link.name)
        return _GonePath(path, place, occupant is not None) if is_listed else None

    @contextmanager
    def _noting_gaps(self) -> Iterator[None]:
        try:
            yield
        except (Unavailable, Malformed):
            if not self._index.is_valid:
                raise IndexChanged from None
            self._lacks_history = True
