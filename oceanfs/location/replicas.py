"""BRICKS: reading, writing and repairing a record that has a copy at each of several derived keys."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from oceanfs.encoding.shapes import MAX_INTEGER
from oceanfs.history.roster import Aguid
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Signed, sign
from oceanfs.location.exchange import Steps
from oceanfs.location.keyspace import Key, owners, replica_keys
from oceanfs.location.messages import Find, Put, PutReply
from oceanfs.location.policy import ReplicationPolicy
from oceanfs.location.record_store import RecordStore
from oceanfs.location.records import DhtRecord, HolderList, Value, key_of, outbids
from oceanfs.location.search import Router, SearchResult

MAX_LOGGED = 256

Revise = Callable[[list[Value]], Value | None]
"""Given the newest value, or several in conflict, or none, this returns what to store, or None for no change."""


@dataclass(frozen=True, slots=True)
class LookupResult:
    """The records of the highest version that a look-up found. Several that differ are a conflict."""

    newest: tuple[Signed[DhtRecord], ...]
    hops: int = 0

    @property
    def is_conflict(self) -> bool:
        return len({record.body.value for record in self.newest}) > 1

    @property
    def value(self) -> Value | None:
        return self.newest[0].body.value if self.newest and not self.is_conflict else None


@dataclass(frozen=True, slots=True)
class StoreOutcome:
    """The record that was stored, and the peers that keep it."""

    record: Signed[DhtRecord] | None
    keepers: frozenset[DeviceId] = frozenset()
    is_outbid: bool = False
    """Another writer was first, so the caller should write again on top of what that one wrote."""

    @property
    def value(self) -> Value | None:
        return None if self.record is None else self.record.body.value


class Replicas:
    """The operations on a record's copies, as generators for `Exchange` to run."""

    def __init__(
        self, identity: Identity, volume: Aguid, router: Router, record_store: RecordStore, policy: ReplicationPolicy
    ) -> None:
        self._identity, self._volume, self._is_valid = identity, volume, record_store.is_valid
        self._router, self._record_store, self._policy = router, record_store, policy
        self._log: dict[Key, Signed[DhtRecord]] = {}
        """The newest record that this peer has read or written under each key. It never accepts an older one."""

    def read(self, subject: Value) -> Steps[LookupResult]:
        result = yield from self._search(key := key_of(self._volume, subject), is_repair=False)
        newest = self._newest(key, result.records.values())
        is_replay = newest and self._newest(key, [*newest, self._log.get(key)])[0].body.version > newest[0].body.version
        if is_replay or not newest:
            return LookupResult((), result.hops)
        self._note(newest[0])
        return LookupResult(newest, result.hops)

    def write(self, subject: Value, revise: Revise) -> Steps[StoreOutcome]:
        """Copies are stored in order, so of two concurrent writers the later stops where they first meet."""
        result = yield from self._search(key := key_of(self._volume, subject), is_repair=False)
        newest = self._newest(key, [*result.records.values(), self._log.get(key)])
        value, present = revise([record.body.value for record in newest]), LookupResult(newest).value
        if value is None or value == present:
            return StoreOutcome(None) if present is None else (yield from self._restore(newest[0], result))
        version = min(newest[0].body.version + 1, MAX_INTEGER) if newest else 1
        record = sign(self._identity, DhtRecord(self._volume, self._identity.id, version, value))
        keepers = frozenset[DeviceId]()
        for device in owners(result.rankings):
            outcome = yield from self.hand_over(record, [device])
            if outcome.is_outbid:
                return StoreOutcome(None, keepers, is_outbid=True)
            keepers |= outcome.keepers
        if keepers:
            self._note(record)
            if self._is_own(record):  # so that its versions go on rising after a restart, whoever is away
                self._record_store.offer(record)
        return StoreOutcome(record, keepers)

    def hand_over(self, record: Signed[DhtRecord], devices: Iterable[DeviceId]) -> Steps[StoreOutcome]:
        replies = yield dict.fromkeys(devices, Put(record))
        verdicts = {device: reply for device, reply in replies.items() if isinstance(reply, PutReply)}
        rivals = self._newest(record.body.key, (verdict.rival for verdict in verdicts.values()))
        keepers = frozenset(device for device, verdict in verdicts.items() if verdict.is_kept)
        return StoreOutcome(record, keepers, any(outbids(rival, record) for rival in rivals))

    def repair(self, key: Key) -> Steps[tuple[int, int]]:
        """Returns how many of the copies were in place, and how many should be."""
        result = yield from self._search(key, is_repair=True)
        newest, places = self._newest(key, result.records.values()), owners(result.rankings)
        if LookupResult(newest).value is None:  # only a writer can settle a conflict
            return 0, 0
        self._record_store.offer(record := newest[0])
        is_safe = (yield from self._restore(record, result)).keepers == set(places)
        is_near = any(self._identity.id in ranking for ranking in result.rankings)
        if is_safe and not is_near and not self._is_own(record):
            self._record_store.drop(key)
        return sum(result.records.get(device) == record for device in places), len(places)

    def _search(self, key: Key, *, is_repair: bool) -> Steps[SearchResult]:
        result = yield from self._router.search(replica_keys(key, self._policy.copies), Find(key, is_repair=is_repair))
        if (kept := self._record_store.get(key)) is not None:
            result.records[self._identity.id] = kept
        return result

    def _restore(self, record: Signed[DhtRecord], result: SearchResult) -> Steps[StoreOutcome]:
        places = owners(result.rankings)
        lacking = [device for device in places if result.records.get(device) != record]
        outcome = yield from self.hand_over(record, lacking)
        return replace(outcome, keepers=outcome.keepers | set(places).difference(lacking))

    def _newest(self, key: Key, found: Iterable[Signed[DhtRecord] | None]) -> tuple[Signed[DhtRecord], ...]:
        valid = dict.fromkeys(each for each in found if each and each.body.key == key and self._is_valid(each))
        highest = max((record.body.version for record in valid), default=0)
        return tuple(record for record in valid if record.body.version == highest)

    def _is_own(self, record: Signed[DhtRecord]) -> bool:
        return record.body.signer == self._identity.id and not isinstance(record.body.value, HolderList)

    def _note(self, record: Signed[DhtRecord]) -> None:
        self._log.pop(key := record.body.key, None)
        self._log[key] = record
        if len(self._log) > MAX_LOGGED:
            del self._log[next(iter(self._log))]
