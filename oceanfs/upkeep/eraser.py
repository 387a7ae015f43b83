"""Sees to it that a purge, or a dropping of history, leaves nothing of what it removed on this device's disk.

A sweep leaves the garbage in packs that are nearly all live. Any of that may be the secret, even from long before the
purge, as when an earlier state of it was thinned. So after the sweep every pack is read, and rewritten if it has any.
"""

import logging
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import trio

from oceanfs.blocks.erasure import ErasureOutcome, erase_remains
from oceanfs.blocks.packs import pack_of
from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.history.update import Update
from oceanfs.history.vector import Vector
from oceanfs.ledger.ledger import CommittedUpdates, Ledger
from oceanfs.runtime.gauge import ProgressGauge
from oceanfs.runtime.signal import Signal
from oceanfs.workspace.workspace import Workspace

log = logging.getLogger(__name__)

FIRST_STEP_BYTES = 256 << 20
"""This much is done by the collection itself, which a write may be waiting for. The rest follows in the background."""
BUSY_SHARE = 0.25
TICK_S, DAMAGE_RETRY_S = 1.0, 600


@dataclass(frozen=True, slots=True)
class _Erasure:
    """The latest erasure. Its packs are taken newest first, since that is where a secret that was just saved is."""

    floor: int = 0
    purged_below: int = 0
    vector: Vector = field(default_factory=Vector)
    """An update that has not seen all of this may bring back what was removed, in the state that it was made on."""
    is_overtaken: bool = False
    """Whether such an update has committed since the sweep."""
    is_provisional: bool = False
    """Whether programs were using states that the volume no longer has, which the sweep therefore spared."""
    below_pack: int = 0
    """The packs before this one, and then the index, are still to do. It is 0 once they are done."""
    damaged_packs: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class ErasureRequest:
    """What is to be erased, as of the start of a marking."""

    erasure: _Erasure
    late_commits: int
    in_use: frozenset[Hashable]


class RemainsEraser:
    """Says when a sweep has to be followed by an erasure, and carries that out one pack at a time."""

    def __init__(self, store: Store, ledger: Ledger, workspace: Workspace | None) -> None:
        self._store, self._ledger, self._workspace = store, ledger, workspace
        self._table = Table(store, "erasure", _Erasure)
        self._last = self._table.get() or _Erasure()
        self.lock = trio.Lock()
        """Whoever empties packs holds this."""
        self.changed = Signal()
        self._late_commits, self._in_use = 0, frozenset[Hashable]()
        self._is_in_first_step = False
        self._owed_room_bytes: int | None = None
        """The room that there should be, if the last pack that was deleted did not give its own back."""
        ledger.recorders.append(self._rows_for_commit)
        ledger.rewind_listeners.append(self._note_rewind)

    @property
    def is_new(self) -> bool:
        """Whether a drop or a purge has taken effect here, and no erasure has begun since."""
        return self._asked() != (self._last.floor, self._last.purged_below)

    @property
    def needs_sweep(self) -> bool:
        """Whether an erasure under way cannot go on. A start or a rebuilt index may have brought garbage back."""
        return self._is_unfinished and not self._store.is_swept

    @property
    def bytes_left(self) -> int | None:
        """How much is still to be gone through in the background, or None if that has nothing to do."""
        if self._is_in_first_step or not self._is_unfinished:
            return None
        return sum(map(self._store.packs.size_of, self._packs_left()))

    @property
    def is_held_up_by_damage(self) -> bool:
        return bool(self._last.damaged_packs) and not self._last.below_pack

    @property
    def has_room(self) -> bool:
        """A filesystem with snapshots of its own keeps a deleted pack, and must not be filled with the copies."""
        space, owed_bytes = self._store.space, self._owed_room_bytes
        is_repaid = owed_bytes is None or self._store.room_ever_bytes >= owed_bytes
        return space.has_room_to_copy and (is_repaid or space.spare_bytes > 2 * (space.low_bytes + space.pack_bytes))

    def request(self) -> ErasureRequest | None:
        """Returns what is due. Call it before marking, and give the result to `begin` after the sweep."""
        last, is_fresh = self._last, self.is_new or self._last.is_overtaken
        if not (is_fresh or self._was_released()):
            return None
        in_use = self._now_in_use() if is_fresh else self._in_use & self._now_in_use()
        erasure = _Erasure(*self._asked(), self._vector() if self.is_new else last.vector, is_provisional=bool(in_use))
        return ErasureRequest(erasure, self._late_commits, in_use)

    async def begin(self, request: ErasureRequest) -> None:
        """The caller holds the lock."""
        store = self._store
        store.packs.end_pack()
        is_overtaken = request.late_commits != self._late_commits
        self._note(replace(request.erasure, is_overtaken=is_overtaken, below_pack=pack_of(store.packs.end) + 1))
        self._in_use, self._is_in_first_step, left_bytes = request.in_use, True, FIRST_STEP_BYTES
        try:
            while left_bytes > 0 and self._can_step():
                left_bytes -= await self._step()
        finally:
            self._is_in_first_step = False

    async def finish(self, gauge: ProgressGauge) -> None:
        """Goes on at full speed, as far as it can."""
        with gauge.in_use():
            stage = gauge.begin("Erasing", "bytes", self.bytes_left)
            await self._retry_damaged()
            while self._can_step():
                async with self.lock:
                    stage.add(await self._step() if self._can_step() else 0)

    def note_discarded(self, updates: Iterable[Update]) -> None:
        """Is called with updates whose blocks have arrived, and which will never be pending here."""
        if rows := self._rows_if_late(updates):
            with suppress(DiskFull):
                self._store.write(rows)
            self.changed.fire()

    async def run(self) -> None:
        retry_at_s = trio.current_time() + DAMAGE_RETRY_S
        while True:
            await self.changed.until(lambda: self._is_unfinished or self._last.is_provisional)
            rest_s = TICK_S
            async with self.lock:
                started_s = trio.current_time()
                if self._can_step():
                    await self._step()
                    rest_s = (trio.current_time() - started_s) * (1 / BUSY_SHARE - 1)
            if trio.current_time() >= retry_at_s:
                await self._retry_damaged()
                retry_at_s = trio.current_time() + DAMAGE_RETRY_S
            if self.needs_sweep or self._was_released():
                self.changed.fire()
            await trio.sleep(rest_s)

    @property
    def _is_unfinished(self) -> bool:
        return bool(self._last.below_pack or self._last.damaged_packs)

    def _asked(self) -> tuple[int, int]:
        retained = self._ledger.retained
        return retained.floor, retained.purges.below

    def _vector(self) -> Vector:
        version = self._ledger.chain.find(max(self._asked())) or self._ledger.tip.version
        return version.body.vector if any(self._asked()) else Vector()

    def _rows_for_commit(self, updates: CommittedUpdates) -> list[RowChange]:
        return self._rows_if_late(update.body for _, update in updates)

    def _rows_if_late(self, updates: Iterable[Update]) -> list[RowChange]:
        vector = self._vector() if self.is_new else self._last.vector
        if all(update.seen.covers(vector) for update in updates):
            return []
        self._late_commits += 1
        self._last = replace(self._last, is_overtaken=True)
        return [self._table.put(b"", self._last)]

    def _note_rewind(self) -> None:
        self._late_commits += 1
        with suppress(DiskFull):
            self._note(replace(self._last, vector=self._vector(), is_overtaken=any(self._asked())))

    def _now_in_use(self) -> frozenset[Hashable]:
        return frozenset(() if self._workspace is None else self._workspace.uses_of_the_past(self._vector()))

    def _was_released(self) -> bool:
        """Whether a program has let go of something that the last sweep spared for it. All do when the daemon ends."""
        if not self._last.is_provisional or self._last.below_pack:
            return False
        return not (self._in_use and self._in_use <= self._now_in_use())

    def _packs_left(self) -> list[int]:
        numbers = self._store.packs.numbers()
        return [each for each in numbers if each < self._last.below_pack or each in self._last.damaged_packs]

    def _can_step(self) -> bool:
        return bool(self._last.below_pack) and self._store.is_swept and self.has_room

    async def _step(self) -> int:
        """Does the next pack, and returns its size."""
        store = self._store
        number = max((each for each in store.packs.numbers() if each < self._last.below_pack), default=0)
        size_bytes, room_bytes = store.packs.size_of(number), store.room_ever_bytes - store.space.pack_bytes // 2
        if number:
            is_damaged = await self._erase(number) is ErasureOutcome.DAMAGED
            self._owed_room_bytes = room_bytes if store.room_ever_bytes < room_bytes else None
            if store.is_swept:
                damaged = (*self._last.damaged_packs, *[number] * is_damaged)
                self._note(replace(self._last, below_pack=number, damaged_packs=damaged))
        else:
            await store.rewrite_index()
            self._note(replace(self._last, below_pack=0))
            log.info("erased the remains of what was dropped or purged")
        return size_bytes

    async def _retry_damaged(self) -> None:
        for number in self._last.damaged_packs:
            async with self.lock:
                if self.has_room and await self._erase(number) is ErasureOutcome.CLEAN:
                    left = tuple(each for each in self._last.damaged_packs if each != number)
                    self._note(replace(self._last, damaged_packs=left))

    async def _erase(self, number: int) -> ErasureOutcome:
        store, rebuilds = self._store, self._store.rebuilds
        with store.space.collecting():
            outcome = await erase_remains(store, number)
        if rebuilds != store.rebuilds:  # garbage may have been copied meanwhile, to a pack that is not due
            self._note(replace(self._last, is_overtaken=True))
        return outcome

    def _note(self, erasure: _Erasure) -> None:
        with self._store.space.collecting():
            self._store.write([self._table.put(b"", erasure)])
        self._last = erasure
        self.changed.fire()
