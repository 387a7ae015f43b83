"""The records that one peer keeps."""

from collections.abc import Callable, Iterable

from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.location.keyspace import Key
from oceanfs.location.messages import PutReply
from oceanfs.location.records import DhtRecord, outbids

MAX_RECORDS = 256
MAX_RECORDS_BY_AUTHOR = 16
"""This keeps one member from pushing out everyone else's records."""


class RecordStore:
    """A bounded set of valid records, with one for each key."""

    def __init__(
        self, own_id: DeviceId, is_valid: Callable[[Signed[DhtRecord]], bool], kept: Iterable[Signed[DhtRecord]] = ()
    ) -> None:
        self._own_id, self.is_valid = own_id, is_valid
        self._records = {record.body.key: record for record in kept}
        """The record that has gone longest without repair is first."""
        self._repaired: set[Key] = set()
        self._changes: dict[Key, Signed[DhtRecord] | None] = {}

    def __len__(self) -> int:
        return len(self._records)

    def get(self, key: Key) -> Signed[DhtRecord] | None:
        if key in self._records and not self.is_valid(self._records[key]):
            self.drop(key)
        return self._records.get(key)

    def offer(self, record: Signed[DhtRecord]) -> PutReply:
        if not self.is_valid(record):
            return PutReply(is_kept=False)
        held = self.get(key := record.body.key)
        if held is not None and outbids(held, record):
            return PutReply(is_kept=False, rival=held)
        if held is None and not self._make_room(record.body.signer):
            return PutReply(is_kept=False)
        if held != record:
            self._records[key] = self._changes[key] = record
        self.note_repaired(key)
        return PutReply(is_kept=True)

    def drop(self, key: Key) -> None:
        if self._records.pop(key, None) is not None:
            self._changes[key] = None
            self._repaired.discard(key)

    def note_repaired(self, key: Key) -> None:
        if key in self._records:
            self._records[key] = self._records.pop(key)
            self._repaired.add(key)

    def neglected(self) -> list[Key]:
        """Returns the keys of the records that nobody has repaired since `begin_period`."""
        return [key for key in list(self._records) if self.get(key) is not None and key not in self._repaired]

    def begin_period(self) -> None:
        self._repaired.clear()

    def take_changes(self) -> dict[Key, Signed[DhtRecord] | None]:
        """Returns the changes to persist since the last call. None is a deletion."""
        changes, self._changes = self._changes, {}
        return changes

    def _make_room(self, author: DeviceId) -> bool:
        if sum(record.body.signer == author for record in self._records.values()) >= MAX_RECORDS_BY_AUTHOR:
            return False
        if len(self._records) >= MAX_RECORDS:
            self.drop(min(self._records, key=lambda key: self._records[key].body.signer == self._own_id))
        return True
