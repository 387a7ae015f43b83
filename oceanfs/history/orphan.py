"""Work from an abandoned generation, held by a device that cannot publish it again itself."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from blake3 import blake3

from oceanfs.blocks.names import Bguid, SealedRoot
from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.chain import Chain, number_key
from oceanfs.history.retained import RetainedVersions
from oceanfs.history.roster import Roster
from oceanfs.history.update import CounterRange, Update, is_from_writer, work_of
from oceanfs.history.version import VersionRecord
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest, Signed


@dataclass(frozen=True, slots=True)
class Work:
    """What an update did to the volume, whether that is known from the update or from its version."""

    id: Digest
    author: DeviceId
    before: SealedRoot
    after: SealedRoot
    time_ns: int
    ranges: tuple[CounterRange, ...] = ()
    """The updates that it is made of, if their counters account for all of it."""

    @classmethod
    def between(cls, before: VersionRecord, after: VersionRecord) -> Self:
        """The work of one version is named by its update, and that of several by the two roots."""
        id, author = Digest(blake3(before.root.name + after.root.name).digest()), after.proposer
        if after.number == before.number + 1 and len(after.applied) == 1:
            id, author = after.applied[0].work, after.applied[0].writer
        known = (after.incarnations or {}).items()
        counted = (CounterRange(writer, each, before.vector[writer], after.vector[writer]) for writer, each in known)
        ranges = tuple(each for each in counted if each.last > each.after)
        is_exact = sum(each.last - each.after for each in ranges) == after.number - before.number
        return cls(id, author, before.root, after.root, after.time_ns, ranges if is_exact else ())

    def is_in(self, chain: Chain) -> bool:
        return chain.has_work(self.id) or chain.has_redone(self.ranges)


@dataclass(frozen=True, slots=True)
class OrphanedWork:
    """An abandoned update, or the versions before and after it. Writers signed them, so a holder invents nothing."""

    update: Signed[Update] | None
    versions: tuple[Signed[VersionRecord], ...] = ()
    roster: Roster | None = None
    """This carries the secret, if a key epoch began in the abandoned versions."""

    def __post_init__(self) -> None:
        if self.update is not None and not (self.versions or self.update.body.guard):
            return
        if self.update is not None or len(self.versions) != 2:
            raise Malformed("Abandoned work is neither an update nor a pair of versions.")

    @property
    def work(self) -> Work:
        if self.update is not None:
            made = self.update.body
            own = CounterRange(made.writer, made.incarnation, made.counter - 1, made.counter)
            ranges = (own,) if made.incarnation and made.repeats is None else made.redoes
            return Work(work_of(self.update), made.writer, made.before, made.after, made.time_ns, ranges)
        return Work.between(self.versions[0].body, self.versions[1].body)

    def is_by_writers(self, roster: Roster) -> bool:
        if self.update is not None:
            return roster.may_write(self.update.body.writer)
        before, after = (each.body for each in self.versions)
        return all(map(roster.may_write, [after.proposer, *after.writers_since(before)]))

    def is_authentic(self, chain: Chain, retained: RetainedVersions, now_ns: int) -> bool:
        """A holder may leave out versions that were dropped, but may not bring back work that was never abandoned."""
        tip = chain.tip
        if self.update is not None:
            return is_from_writer(self.update, tip.volume, tip.roster) and not chain.pruned.includes(self.update.body)
        before, after = self.versions
        is_abandoned = after.body.volume == tip.volume and after.body.generation < tip.generation
        if not is_abandoned or chain.has_version(after) or not after.is_authentic():
            return False
        if after.body.previous == before.id:
            return True
        is_earlier = before.body.number < after.body.number and after.body.vector.covers(before.body.vector)
        is_by_writer = tip.roster.may_write(before.body.proposer) and before.is_authentic()
        is_real = before.body.volume == tip.volume and (is_by_writer or chain.find(before.body.number) == before)
        shared = retained.at_or_before(chain.last_covered_by(after.body), retained.due_at(now_ns))
        return is_earlier and is_real and before.body.number >= (shared or 0)


class OrphanTable:
    """Keeps orphaned work, in order, until it commits or its author stops being a writer."""

    def __init__(self, store: Store, chain: Chain) -> None:
        self._store, self._chain, self._table = store, chain, Table(store, "orphan", OrphanedWork)
        self.reload()

    def __iter__(self) -> Iterator[OrphanedWork]:
        return iter(self._held.values())

    def reload(self) -> None:
        self._held = {key: self._table[key] for key in self._table.keys_from()}
        self.settle()

    def count_by(self, author: DeviceId) -> int:
        return sum(each.work.author == author for each in self)

    def roots(self) -> list[Bguid]:
        return [root.name for each in self for root in (each.work.before, each.work.after)]

    def rows_to_add(self, orphans: Sequence[OrphanedWork]) -> list[RowChange]:
        """Call `reload` once these rows are written."""
        start = int.from_bytes(max(self._table.keys_from(), default=b"")) + 1
        return [self._table.put(number_key(place), each) for place, each in enumerate(orphans, start)]

    def settle(self) -> None:
        chain, roster, held = self._chain, self._chain.tip.roster, self._held.items()
        if over := {key for key, each in held if each.work.is_in(chain) or not each.is_by_writers(roster)}:
            self._held = {key: each for key, each in held if key not in over}
            with suppress(DiskFull):
                self._store.write(map(self._table.delete, over))
