"""Tentative updates, and the one order in which every device applies them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.history.chain import Chain
from oceanfs.history.pruned import PrunedStretch
from oceanfs.history.update import Update, work_of
from oceanfs.history.vector import Vector
from oceanfs.history.version import VersionRecord
from oceanfs.keys.signed import Digest, Signed


def _rank(update: Signed[Update]) -> tuple[int, int, Digest]:
    """An update's vector has a larger total than that of any update it depends on, so this order is causal.

    No vector counts a guarded update, so those that a writer makes in a row are told apart by their times.
    """
    return update.body.seen.total(), update.body.time_ns if update.body.guard else 0, update.id


class PendingUpdates:
    """Holds this device's own updates, and those of others whose blocks are all here."""

    ready: list[Signed[Update]]
    """The causally ready updates, in order. This list only grows: any other change makes a new one."""
    vector: Vector
    """The version vector of the tip with all ready updates applied."""
    _ready_ids: set[Digest]
    _is_ranked: bool
    """This is false if a repeated counter made an update wait for one of higher rank. The next may go between."""

    def __init__(self, store: Store, chain: Chain) -> None:
        self._store, self._chain = store, chain
        self._table = Table(store, "pending", Signed[Update])
        self._voided = Table(store, "voided", bool)
        self._replaced = Table(store, "replaced", Digest)
        self.revision = 0
        self.reload()

    def reload(self) -> None:
        self._updates = {each.id: each for each in self._table.values() if not self._chain.includes(each)}
        self._reorder()
        self.revision += 1

    def __getitem__(self, update: Digest) -> Signed[Update]:
        return self._updates[update]

    def __len__(self) -> int:
        return len(self._updates)

    def __iter__(self) -> Iterator[Signed[Update]]:
        return iter(self._updates.values())

    def __contains__(self, update: Digest) -> bool:
        return update in self._updates

    def roots(self) -> list[Bguid]:
        return [root for update in self for root in update.body.roots]

    def is_known(self, update: Digest) -> bool:
        return update in self._updates or self._chain.is_applied(update) or self.was_voided(update)

    def was_voided(self, update: Digest) -> bool:
        """Whether, before it committed, its writer stopped being one or this device superseded it."""
        return update in self._voided

    def named(self, hex_prefix: str) -> list[Digest]:
        waiting = [id for update in self for id in {update.id, work_of(update)} if id.hex().startswith(hex_prefix)]
        return waiting + [
            Digest(key) for table in (self._voided, self._replaced) for key in table.keys_named(hex_prefix)
        ]

    def successor_of(self, update: Digest) -> Digest:
        """Returns the update that now has this one's work, which is itself unless it was replaced."""
        while update not in self._updates and (later := self._replaced.get(update)) is not None:
            update = later
        return update

    def replace(self, successors: Mapping[Digest, Signed[Update]], along: Iterable[RowChange]) -> None:
        """Puts other updates in place of some that no other device has seen."""
        changed = {old: new for old, new in successors.items() if old != new.id}
        rows = [
            row for old, new in changed.items() for row in (self._table.delete(old), self._replaced.put(old, new.id))
        ]
        rows += [self._table.put(new.id, new) for new in {new.id: new for new in changed.values()}.values()]
        self._store.write([*rows, *along])
        self.reload()

    def add(self, updates: Sequence[Signed[Update]], along: Iterable[RowChange] = ()) -> None:
        self._store.write([*(self._table.put(update.id, update) for update in updates), *along])
        in_order = self._is_ranked and len(self.ready) == len(self._updates)
        for update in updates:
            self._updates[update.id] = update
            in_order = in_order and (not self.ready or _rank(self.ready[-1]) < _rank(update)) and self._take(update)
        if not in_order:
            self._reorder()
        self.revision += 1

    def rows_settled_by(self, run: Sequence[Signed[VersionRecord]]) -> list[RowChange]:
        applied = {stamp.update for version in run for stamp in version.body.applied}
        voided = [update for update in self._voided_by(run) if update not in applied]
        rows = [self._table.delete(update) for update in (*applied, *voided) if update in self._updates]
        return rows + [self._voided.put(update, True) for update in voided]

    def rows_settled_in(self, stretch: PrunedStretch) -> list[RowChange]:
        """Call `reload` once these rows are written."""
        applied = [each.id for each in self if stretch.includes(each.body)]
        return [*map(self._table.delete, applied), *self._chain.rows_for_applied(applied, stretch.high)]

    def rows_to_replace(self, updates: Sequence[Signed[Update]]) -> list[RowChange]:
        """Call `reload` once these rows are written."""
        return [*self._table.clear(), *(self._table.put(update.id, update) for update in updates)]

    def supersede(self, updates: Sequence[Signed[Update]], along: Iterable[RowChange]) -> None:
        """Puts these in place of all that is pending. What was ready is never taken again."""
        voided = [self._voided.put(update.id, True) for update in self.ready]
        self._store.write([*voided, *self.rows_to_replace(updates), *along])
        self.reload()

    def _voided_by(self, run: Sequence[Signed[VersionRecord]]) -> list[Digest]:
        change = run[-1].body.change
        return [] if change is None else [each.id for each in self if not change.roster.may_write(each.body.writer)]

    def settle(self, run: Sequence[Signed[VersionRecord]]) -> None:
        """Forgets what `run` applied, once the chain has it."""
        in_order = self._is_ranked and len(self.ready) == len(self._updates)
        for version in run:
            for stamp in version.body.applied:
                self._updates.pop(stamp.update, None)
                self._ready_ids.discard(stamp.update)
                self.vector = self.vector.including(stamp.writer, stamp.counter)
        for update in self._voided_by(run):
            del self._updates[update]
        if in_order and run[-1].body.change is None:  # such a commit makes no update unready, so none changes place
            self.ready = self._still_ready()
        else:
            self._reorder()
        self.revision += 1

    def _still_ready(self) -> list[Signed[Update]]:
        """Most commits apply the first updates of a backlog or none, and those need no look at the rest."""
        ready, count = self.ready, len(self.ready) - len(self._updates)
        if not any(update.id in self._updates for update in ready[:count]):
            return ready[count:]
        return [update for update in ready if update.id in self._updates]

    def _reorder(self) -> None:
        self.ready, self.vector, self._ready_ids = [], self._chain.tip.version.body.vector, set()
        waiting = sorted(self._updates.values(), key=_rank)
        while len(still_waiting := [update for update in waiting if not self._take(update)]) < len(waiting):
            waiting = still_waiting
        self._is_ranked = self.ready == sorted(self.ready, key=_rank)

    def _take(self, update: Signed[Update]) -> bool:
        made, chain = update.body, self._chain
        follows_gap = bool(chain.gaps) and made.counter - 1 <= chain.tip.version.body.vector[made.writer]
        is_assumed = follows_gap or (made.previous not in self._updates and chain.pruned.includes_previous(made))
        if not made.is_ready(self.vector, lambda id: is_assumed or id in self._ready_ids or chain.is_applied(id)):
            return False
        self.ready.append(update)
        self._ready_ids.add(update.id)
        self.vector = self.vector.including(update.body.writer, update.body.counter)
        return True
