"""The committed versions that a device has, from version 0 to its tip."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence

from oceanfs.blocks.store import Change, Store
from oceanfs.blocks.table import Table
from oceanfs.history.roster import Roster
from oceanfs.history.version import Tip, Version
from oceanfs.keys.signed import Digest, Signed


def number_key(number: int) -> bytes:
    return number.to_bytes(8)


class Chain:
    def __init__(self, store: Store, genesis: Signed[Version] | None = None) -> None:
        """Opens the chain in `store`, or begins it with a version 0 that the caller has checked."""
        self._store = store
        self._versions = Table(store, "version", Signed[Version])
        self._numbers = Table(store, "vguid", int)
        self._applied = Table(store, "applied", int)
        self._rosters = Table(store, "roster", Roster)
        self._tip = Table(store, "tip", int)
        if genesis is not None:
            store.write(self._rows([genesis]))
        newest = self.version(self._tip[b""])
        self.tip = Tip(newest, self._rosters[newest.body.roster_id])

    def version(self, number: int) -> Signed[Version]:
        return self._versions[number_key(number)]

    def numbers_named(self, hex_prefix: str) -> list[int]:
        """The versions whose VGUID starts with these digits."""
        whole_bytes = bytes.fromhex(hex_prefix[: len(hex_prefix) // 2 * 2])
        keys = [whole_bytes + rest for rest in self._numbers.suffixes(whole_bytes)]
        return [self._numbers[key] for key in keys if key.hex().startswith(hex_prefix)]

    def last_at(self, time_ns: int) -> Signed[Version] | None:
        count = bisect_right(range(self.tip.number + 1), time_ns, key=lambda number: self.version(number).body.time_ns)
        return self.version(count - 1) if count else None

    def is_applied(self, update: Digest) -> bool:
        return update in self._applied

    def number_applying(self, update: Digest) -> int | None:
        return self._applied.get(update)

    def extend(self, run: Sequence[Signed[Version]], along: Iterable[Change]) -> None:
        """Adds a run that the caller has checked, in one atomic write with the changes that go `along` with it."""
        self._store.write([*self._rows(run), *along])
        self.tip = self.tip.after(run[-1])

    def _rows(self, run: Sequence[Signed[Version]]) -> list[Change]:
        rows = [self._tip.put(b"", run[-1].body.number)]
        for version in run:
            number, change = version.body.number, version.body.change
            rows += self._versions.put(number_key(number), version), self._numbers.put(version.id, number)
            rows += [self._applied.put(stamp.update, number) for stamp in version.body.applied]
            if change is not None:
                rows.append(self._rosters.put(change.roster.id, change.roster))
        return rows
