"""Work from an abandoned generation, held by a device that cannot publish it again itself."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from oceanfs.blocks.names import Bguid, SealedRoot
from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.chain import Chain, number_key
from oceanfs.history.roster import Roster
from oceanfs.history.update import Update, is_from_writer, work_of
from oceanfs.history.version import Tip, VersionRecord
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


@dataclass(frozen=True, slots=True)
class OrphanedWork:
    """An abandoned update, or its version and the one before. Writers signed them, so a holder invents nothing."""

    update: Signed[Update] | None
    versions: tuple[Signed[VersionRecord], ...] = ()
    roster: Roster | None = None
    """This carries the secret, if a key epoch began in the abandoned versions."""

    def __post_init__(self) -> None:
        if self.update is not None and not (self.versions or self.update.body.guard):
            return
        if self.update is not None or len(self.versions) != 2 or len(self.versions[1].body.applied) != 1:
            raise Malformed("Abandoned work is neither an update nor a version that applies one.")

    @property
    def work(self) -> Work:
        if self.update is not None:
            made = self.update.body
            return Work(work_of(self.update), made.writer, made.before, made.after, made.time_ns)
        before, after = (each.body for each in self.versions)
        return Work(after.applied[0].work, after.applied[0].writer, before.root, after.root, after.time_ns)

    def is_by_writers(self, roster: Roster) -> bool:
        return roster.may_write(self.work.author) and all(roster.may_write(v.body.proposer) for v in self.versions[1:])

    def is_authentic(self, tip: Tip) -> bool:
        if self.update is not None:
            return is_from_writer(self.update, tip.volume, tip.roster)
        before, after = self.versions
        is_abandoned = after.body.volume == tip.volume and after.body.generation < tip.generation
        return is_abandoned and after.body.previous == before.id and after.is_authentic()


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
        if over := {key for key, each in held if chain.has_work(each.work.id) or not each.is_by_writers(roster)}:
            self._held = {key: each for key, each in held if key not in over}
            with suppress(DiskFull):
                self._store.write(map(self._table.delete, over))
