"""Kademlia's routing table: a bucket of contacts for each power of two of distance."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

from oceanfs.keys.identity import DeviceId
from oceanfs.location.keyspace import Key, nearest

BUCKET_CONTACTS = 16


class RoutingTable:
    """The contacts that one peer knows, in buckets by their distance from it."""

    def __init__(self, own_id: DeviceId) -> None:
        self._own_id, self._position = own_id, int.from_bytes(own_id)
        self._buckets: defaultdict[int, list[DeviceId]] = defaultdict(list)
        self._spares: defaultdict[int, list[DeviceId]] = defaultdict(list)
        """The contacts that wait for a place in each full bucket, the latest last."""

    def __iter__(self) -> Iterator[DeviceId]:
        return chain.from_iterable(self._buckets.values())

    def note_alive(self, device: DeviceId) -> None:
        """A contact keeps its place for as long as it answers, so newcomers cannot flush a table."""
        level = self._level(device)
        bucket, spares = self._buckets[level], self._spares[level]
        if device == self._own_id or device in bucket:
            return
        if len(bucket) < BUCKET_CONTACTS:
            bucket.append(device)
        else:
            spares[:] = [*(each for each in spares if each != device), device][-BUCKET_CONTACTS:]

    def note_silent(self, device: DeviceId) -> None:
        level = self._level(device)
        bucket, spares = self._buckets[level], self._spares[level]
        if device in spares:
            spares.remove(device)
        elif device in bucket:
            bucket.remove(device)
            bucket += [spares.pop()] if spares else []

    def nearest(self, key: Key, count: int) -> list[DeviceId]:
        """Returns the contacts nearest to a key. All in the key's own bucket are nearer to it than any other."""
        bucket = self._buckets[self._level(key)]
        return nearest(key, bucket if len(bucket) >= count else self, count)

    def keys_to_explore(self, noise: Key) -> list[Key]:
        """Returns one key in each bucket, from the nearest contact's bucket outward."""
        lowest = min((level for level, bucket in self._buckets.items() if bucket), default=257)
        offsets = (1 << bit | int.from_bytes(noise) % (1 << bit) for bit in range(lowest - 1, 256))
        return [Key((self._position ^ offset).to_bytes(32)) for offset in offsets]

    def _level(self, key: bytes) -> int:
        return (int.from_bytes(key) ^ self._position).bit_length()
