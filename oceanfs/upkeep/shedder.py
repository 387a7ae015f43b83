"""Gives up this device's own copies of old states when its disk runs short, so that history yields to the present."""

import logging
import math
import time
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import Protocol

import trio

from oceanfs.blocks.freeable import FreeableBytes
from oceanfs.blocks.names import Bguid
from oceanfs.blocks.reachability import MarkSet
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.errors import OceanError
from oceanfs.history.spans import VersionSpan, VersionSpans
from oceanfs.history.squash import continues
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.peer_progress import PeerProgress
from oceanfs.peers.peers import Peers
from oceanfs.runtime.room import RoomRequest, RoomRequests
from oceanfs.runtime.tasks import first_of
from oceanfs.upkeep.loss_watcher import LossWatcher
from oceanfs.upkeep.newest_copy import NewestCopy
from oceanfs.upkeep.reclaimer import Reclaimer
from oceanfs.workspace.workspace import Workspace

log = logging.getLogger(__name__)

TICK_S, BUSY_SHARE = 1.0, 0.1
"""Making room that no write waits for takes at most this share of the time."""
PAUSE_PATIENCE_S = 5
"""Nothing can be freed during a command such as `import`. A write waits this long for one to end."""
COMMIT_PATIENCE_S = 10
FREEING_PATIENCE_S, IN_VAIN_S = 40, 86_400
MAX_PASSES = 8
SLACK_SHARE, MAX_SLACK_LOWS = 1 / 4, 4
"""Each pass walks the whole volume, so it also frees this share of the history that could stay, up to a limit."""
MAX_UNSENT_STATES = 1000
"""Each unsent update that stays must be signed again."""


class ArchivedHistory(Protocol):
    """What this device has put into its archive."""

    @property
    def archived_below(self) -> int: ...

    def has_archived(self, name: Bguid) -> bool: ...


@dataclass(frozen=True, slots=True)
class Shedding:
    """The last time that this device gave up history for lack of space."""

    time_ns: int
    below: int
    """It gave up its copies of the versions before this one."""
    unsent_until_ns: int = 0
    """It gave up the states of its own unsent work up to this time."""
    has_offloaded: bool = False
    """Whether it left old versions' data to its archive."""


@dataclass(frozen=True, slots=True)
class _Survey:
    """The old states that could go, the most valuable first: those of unsent updates, and then versions."""

    unsent: list[int]
    """Each is a place among the unsent updates."""
    versions: list[int]
    freeable: list[int]
    """What a collection would free if none of the states stayed, if one did, and so on."""
    blocks: list[list[Bguid]]
    """For each of the states, the blocks that no more valuable one has."""

    @property
    def garbage_bytes(self) -> int:
        return self.freeable[-1]

    def count_to_keep(self, missing_bytes: int, max_slack_bytes: int) -> int | None:
        """Returns how many states can stay, or None if giving up all of them would not free enough."""
        if (excess_bytes := self.freeable[0] - self.garbage_bytes - missing_bytes) < 0:
            return None
        enough = self.garbage_bytes + missing_bytes + min(excess_bytes * SLACK_SHARE, max_slack_bytes)
        return max(count for count, size_bytes in enumerate(self.freeable) if size_bytes >= enough)


class Shedder:
    """Makes room, first from garbage and then from the oldest states. It drops nothing if that would be in vain."""

    def __init__(
        self,
        store: Store,
        ledger: Ledger,
        peers: Peers,
        peer_progress: PeerProgress,
        reclaimer: Reclaimer,
        requests: RoomRequests,
        roots_in_progress: Callable[[], list[Bguid]],
        workspace: Workspace | None,
        loss_watcher: LossWatcher | None,
        archive: ArchivedHistory,
        newest: NewestCopy,
    ) -> None:
        self._store, self._space, self._ledger, self._peer_progress = store, store.space, ledger, peer_progress
        self._reclaimer, self._requests, self._roots_in_progress = reclaimer, requests, roots_in_progress
        self._peers, self._workspace, self._loss_watcher = peers, workspace, loss_watcher
        self._archive, self._newest = archive, newest
        self._table = Table(store, "shed", Shedding)
        self.last = self._table.get()
        self._overhead_bytes = 0
        """What still looked like garbage just after a collection: the rows of state."""
        self._in_vain_until_s = -math.inf
        self._futile: tuple[object, list[int]] = None, []
        """A situation, and the amounts of room that could not be made in it."""

    def keep_free(self, size_bytes: int) -> None:
        self._space.kept_free_bytes = size_bytes
        self._requests.changed.fire()

    async def run(self) -> None:
        rest_s = TICK_S
        while True:
            await self._rest(rest_s)
            requests, started_s = list(self._requests.waiting), trio.current_time()
            try:
                if self._goals(requests):
                    with self._reclaimer.paused.claimed() if requests else nullcontext():
                        await first_of(
                            partial(self._make_room, requests), partial(self._until_paused_too_long, requests)
                        )
            except* OceanError as errors:
                log.info("could not make room: %s", errors.exceptions[0])
                self._futile = self._situation(), self._goals(requests)
            finally:
                self._requests.answer(requests, self._space.spare_bytes)
            rest_s = max(TICK_S, self._space.safe_for_s, (trio.current_time() - started_s) / BUSY_SHARE)

    async def _rest(self, rest_s: float) -> None:
        requests, space, kept_bytes = self._requests, self._space, self._space.kept_free_bytes
        await requests.changed.until(
            lambda: requests.waiting or space.kept_free_bytes != kept_bytes, trio.current_time() + rest_s
        )

    def _goals(self, requests: list[RoomRequest]) -> list[int]:
        """Returns the amounts of spare room that are worth trying for, largest first."""
        spare_bytes, needs = self._space.spare_bytes, [each.needed_bytes() for each in requests]
        low_bytes, kept_free_bytes = self._space.low_bytes, self._space.kept_free_bytes
        if self._space.is_read_only or spare_bytes >= max(needs, default=kept_free_bytes + low_bytes):
            return []
        futile = self._futile[1] if self._futile[0] == self._situation() else []
        goals = {low_bytes, 0, *needs} | ({kept_free_bytes + low_bytes, kept_free_bytes} if not needs else set())
        return sorted((each for each in goals if each > spare_bytes and all(each < no for no in futile)), reverse=True)

    def _situation(self) -> object:
        ledger, operations = self._ledger, self._workspace.working.operations if self._workspace else 0
        packs_spare = self._space.spare_bytes // self._space.pack_bytes
        return ledger.tip.number, ledger.pending.revision, ledger.retained.situation, operations, packs_spare

    async def _until_paused_too_long(self, requests: list[RoomRequest]) -> None:
        """A pass that no write waits for ends as soon as one does, since only a pass for a write claims the pause."""
        paused, held_s = self._reclaimer.paused, 0.0
        while held_s < PAUSE_PATIENCE_S and not (held_s and self._requests.waiting and not requests):
            await trio.sleep(TICK_S)
            held_s = 0 if paused.is_free else held_s + TICK_S

    async def _make_room(self, requests: list[RoomRequest]) -> None:
        space = self._space
        await self._reclaimer.paused.until_free()
        await self._let_changes_commit()
        for passes in range(MAX_PASSES):
            if self._loss_watcher is not None:
                await self._loss_watcher.catch_up()
            situation, survey = self._situation(), await self._survey()
            if not (goals := self._goals(requests)):
                return
            if passes:
                self._overhead_bytes = survey.garbage_bytes
            room_bytes, shed_bytes = self._store.room_ever_bytes, 0
            replaced: list[Bguid] = []
            if survey.garbage_bytes - self._overhead_bytes < space.pack_bytes // 4:
                missing = (goal - space.spare_bytes for goal in goals)
                counts = (survey.count_to_keep(each, MAX_SLACK_LOWS * space.low_bytes) for each in missing)
                count = next((each for each in counts if each is not None), None)
                if count is None and requests and (replaced := await self._newest.replaced_contents()):
                    survey, needed_bytes = await self._survey(replaced), min(each.needed_bytes() for each in requests)
                    count = 0 if survey.freeable[0] >= needed_bytes - space.spare_bytes else None
                if count is None or trio.current_time() < self._in_vain_until_s:
                    self._futile = situation, goals
                    return
                if replaced or not self._offload(survey.blocks[count:]):
                    self._shed(survey, count)
                    shed_bytes = survey.freeable[count] - survey.garbage_bytes
            await self._reclaimer.collect(force=False, replaced=replaced)
            if shed_bytes >= space.pack_bytes:
                await self._until_freed(room_bytes + shed_bytes // 4, requests)
            if not self._goals(requests):
                return

    async def _until_freed(self, room_bytes: int, requests: list[RoomRequest]) -> None:
        """Some filesystems free space late. One whose own snapshots hold the packs never does, so shedding pauses."""
        with trio.move_on_after(FREEING_PATIENCE_S) as waited:
            while self._store.room_ever_bytes < room_bytes and self._goals(requests):  # noqa: ASYNC110
                await trio.sleep(TICK_S / 4)
        if waited.cancelled_caught:
            log.warning("dropping old versions has freed no space, so the rest stay")
            self._in_vain_until_s = trio.current_time() + IN_VAIN_S

    async def _let_changes_commit(self) -> None:
        """A file that has just been deleted is still part of the newest version."""
        ledger, workspace = self._ledger, self._workspace
        if workspace is None:
            return
        with self._space.collecting(), trio.move_on_after(COMMIT_PATIENCE_S):
            await workspace.fetcher.retrying(workspace.publisher.publish)
            last = workspace.publisher.last_update
            signals = ledger.changed | self._peers.changed
            await signals.until(lambda: last is None or last not in ledger.pending or not self._peers.has_quorum())
            await workspace.view.catch_up()

    async def _survey(self, replaced: Sequence[Bguid] = ()) -> _Survey:
        """Supposes that the newest version does without the `replaced` contents."""
        ledger = self._ledger
        with self._space.collecting():
            in_progress = self._roots_in_progress()
        updates = [each.body for each in ledger.unsent.updates()]
        unsent = [place for place, (earlier, later) in enumerate(pairwise(updates)) if continues(later, earlier)][::-1]
        passing = {updates[place].after.name for place in unsent} - {each.after.name for each in updates[-1:]}
        fixed = [ledger.tip.number, *(each.number for each in ledger.retained.local.safeguards)]
        spared = {number for number in self._reclaimer.spared_versions() if number not in fixed}
        favoured = spared.intersection(self._favoured())
        archived_below = self._archive.archived_below  # These cost little, and the archive would drop them too.
        versions = sorted(spared, key=lambda each: (each in favoured, each < archived_below, each), reverse=True)
        freeable, blocks = FreeableBytes(self._store), list[list[Bguid]]()

        def keep(name: Bguid) -> None:
            freeable.keep(name)
            if blocks:
                blocks[-1].append(name)

        marking = MarkSet(self._store, keep)
        needed = [*ledger.retained.roots_of(fixed), *(root for root in in_progress if root not in passing)]
        await marking.add(root for root in needed if not (replaced and root == self._newest.root))
        if replaced:
            self._newest.mark_without(marking, replaced)
        totals = [freeable.total]
        states = chain(
            ([updates[each].after.name] for each in unsent), (ledger.retained.roots_of([n]) for n in versions)
        )
        for roots in states:
            blocks.append([])
            await marking.add(roots)
            totals.append(freeable.total)
        return _Survey(unsent, versions, totals, blocks)

    def _offload(self, blocks: list[list[Bguid]]) -> bool:
        """Leaves to the archive those of the blocks that it has. Returns whether that is worth a collection."""
        places = (
            (name, self._store.catalog.place(name)) for name in chain(*blocks) if self._archive.has_archived(name)
        )
        sizes = {name: place.size_bytes for name, place in places if place is not None and not place.has_children}
        if sum(sizes.values()) < self._space.pack_bytes // 4:
            return False
        with self._space.collecting():
            self._store.offload(sizes)
            self._record(replace(self.last or Shedding(0, 0), has_offloaded=True))
        return True

    def _record(self, shedding: Shedding) -> None:
        self.last = replace(shedding, time_ns=max(time.time_ns(), 0))
        self._store.write([self._table.put(b"", self.last)])

    def _favoured(self) -> Iterable[int | None]:
        """Yields the versions that go last: those that lazy writers were last seen on, and that before a large loss."""
        lazy_writers = (each for each in self._ledger.roster.members if each.lazy and each.role.may_write)
        yield from (self._peer_progress.of(each.id).tip for each in lazy_writers)
        yield self._loss_watcher.suspected if self._loss_watcher else None

    def _shed(self, survey: _Survey, count: int) -> None:
        ledger, last = self._ledger, self.last or Shedding(0, 0)
        staying = survey.versions[: max(count - len(survey.unsent), 0)]
        going, unsent_until_ns = sorted(survey.versions[len(staying) :]), last.unsent_until_ns
        below, kept = (
            max(going, default=-1) + 1,
            [*staying, *(each.number for each in ledger.retained.local.safeguards)],
        )
        between = VersionSpans().joined(VersionSpan(number, number + 1) for number in kept).gaps(0, below)
        spans = [each for each in between if going[bisect_left(going, each.start)] < each.stop]
        ledger.retain(ledger.retained.without(spans))
        with self._space.collecting():
            if count < len(survey.unsent) and self._workspace is not None and (updates := ledger.unsent.updates()):
                joined = max(survey.unsent[count] + 1, len(updates) - MAX_UNSENT_STATES)
                self._workspace.publisher.squash_unsent(joined)
                unsent_until_ns = updates[min(joined, len(updates)) - 1].body.time_ns
            self._record(replace(last, below=max(below, last.below), unsent_until_ns=unsent_until_ns))
        log.info("short of space, gave up this device's copies of versions before %d", below)
