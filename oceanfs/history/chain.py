"""The committed versions that a device has, from version 0 to its tip."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence

from oceanfs.blocks.store import Change, Store
from oceanfs.blocks.table import Table
from oceanfs.encoding.shapes import MAX_INTEGER
from oceanfs.history.roster import Roster
from oceanfs.history.version import Tip, Version
from oceanfs.keys.signed import Digest, Signed

CLOCK_SLACK_NS = 60 * 10**9
MAX_WRONG_RUN = 1000


def number_key(number: int) -> bytes:
    return number.to_bytes(8)


class Chain:
    def __init__(self, store: Store, genesis: Signed[Version] | None = None) -> None:
        """Opens the chain in `store`, or begins it with a version 0 that the caller has checked."""
        self._store = store
        self._versions = Table(store, "version", Signed[Version])
        self._numbers = Table(store, "vguid", int)
        self._applied = Table(store, "applied", int)
        self._repeated = Table(store, "repeated", int)
        self._rosters = Table(store, "roster", Roster)
        self._tip = Table(store, "tip", int)
        if genesis is not None:
            store.write(self._rows([genesis]))
        self.tip = self.tip_at(self._tip[b""])

    def tip_at(self, number: int) -> Tip:
        version = self.version(number)
        return Tip(version, self._rosters[version.body.roster_id])

    def version(self, number: int) -> Signed[Version]:
        return self._versions[number_key(number)]

    def find(self, number: int) -> Signed[Version] | None:
        return self._versions.get(number_key(number))

    def numbers_named(self, hex_prefix: str) -> list[int]:
        """The versions whose VGUID starts with these digits."""
        return [self._numbers[key] for key in self._numbers.keys_named(hex_prefix)]

    def time_of(self, number: int, now_ns: int) -> int:
        """A version's time is never before its predecessor's, so one clock far ahead would drag all after it.

        A time in the future is therefore replaced by the first credible clock from that version on.
        """
        time_ns, horizon_ns = self.version(number).body.time_ns, now_ns + CLOCK_SLACK_NS
        if time_ns <= horizon_ns or self.tip.version.body.clock_ns > horizon_ns:
            return time_ns
        later = range(number, min(number + MAX_WRONG_RUN, self.tip.number) + 1)
        clocks = (self.version(each).body.clock_ns for each in later)
        return next((clock_ns for clock_ns in clocks if clock_ns <= horizon_ns), time_ns)

    def last_at(self, time_ns: int, now_ns: int = MAX_INTEGER) -> Signed[Version] | None:
        count = bisect_right(range(self.tip.number + 1), time_ns, key=lambda number: self.time_of(number, now_ns))
        return self.version(count - 1) if count else None

    def is_applied(self, update: Digest) -> bool:
        return update in self._applied

    def was_repeated(self, update: Digest) -> bool:
        return self.tip.generation > 0 and update in self._repeated

    def has_work(self, update: Digest) -> bool:
        """Whether an update has committed in this history, itself or as a repeat."""
        return self.is_applied(update) or self.was_repeated(update)

    def number_applying(self, update: Digest) -> int | None:
        return self._applied.get(update)

    def updates_named(self, hex_prefix: str) -> list[Digest]:
        return [Digest(key) for table in (self._applied, self._repeated) for key in table.keys_named(hex_prefix)]

    def rewrite(self, base: int, run: Sequence[Signed[Version]], along: Iterable[Change]) -> None:
        """Like `extend`, with the run in place of all versions after `base`."""
        abandoned = [self.version(number) for number in range(base + 1, self.tip.number + 1)]
        kept = (self._tip.put(b"", 0).key, self._rosters.delete(b"").key)
        stale = [Change(row.key, None) for row in self._rows(abandoned) if not row.key.startswith(kept)]
        self._store.write([*stale, *self._rows(run), *along])
        self.tip = self.tip_at(run[-1].body.number)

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
            rows += [self._applied.put(renewal.id, number) for renewal in version.body.renewals]
            rows += [self._repeated.put(stamp.repeats, number) for stamp in version.body.applied if stamp.repeats]
            if change is not None:
                rows += [self._applied.put(motion.id, number) for motion in change.motions]
                rows.append(self._rosters.put(change.roster.id, change.roster))
        return rows
