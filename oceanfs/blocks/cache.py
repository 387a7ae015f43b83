"""A cache bounded in bytes."""

from collections import OrderedDict
from typing import Any, Generic, TypeVar
from weakref import WeakSet

K = TypeVar("K")
V = TypeVar("V")


class Cache(Generic[K, V]):
    """A map that forgets the least recently used values once their sizes exceed its capacity."""

    def __init__(self, capacity_bytes: int, *, is_spare: bool = False) -> None:
        """A spare cache holds only what is cheap to read again, and `clear_spare_caches` empties it."""
        if is_spare:
            _spare_caches.add(self)
        self._room_bytes = capacity_bytes
        self._items: OrderedDict[K, tuple[V, int]] = OrderedDict()

    def get(self, key: K) -> V | None:
        found = self._items.get(key)
        if found is None:
            return None
        self._items.move_to_end(key)
        return found[0]

    def clear(self) -> None:
        self._room_bytes += sum(size_bytes for _, size_bytes in self._items.values())
        self._items.clear()

    def put(self, key: K, value: V, size_bytes: int) -> None:
        if key in self._items:
            return
        self._items[key] = value, size_bytes
        self._room_bytes -= size_bytes
        while self._room_bytes < 0:
            self._room_bytes += self._items.popitem(last=False)[1][1]


_spare_caches: WeakSet[Cache[Any, Any]] = WeakSet()


def clear_spare_caches() -> None:
    for cache in _spare_caches:
        cache.clear()
