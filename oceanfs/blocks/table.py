"""A typed range of the store's small state."""

from collections.abc import Iterator
from typing import Generic, TypeVar

from oceanfs.blocks.store import RowChange, Store
from oceanfs.encoding.records import decode, encode
from oceanfs.errors import OceanError

T = TypeVar("T")


class LostRow(OceanError, KeyError):
    """A row that must exist is gone from both the index and the log."""

    def __init__(self, table: str) -> None:
        super().__init__(
            f"One of this device's {table} records is damaged beyond repair; export what only this device has, and "
            "join it anew from an empty state directory."
        )

    __str__ = OceanError.__str__  # KeyError's would put it in quotes


class Table(Generic[T]):
    """Records of one type, by key. Changes are only returned, so that several tables can share a `Store.write`."""

    def __init__(self, store: Store, name: str, shape: type[T]) -> None:
        self._store, self._prefix, self._shape = store, name.encode() + b"/", shape

    def __contains__(self, key: bytes) -> bool:
        return self._store.get(self._prefix + key) is not None

    def __getitem__(self, key: bytes) -> T:
        found = self.get(key)
        if found is None:
            raise LostRow(self._prefix[:-1].decode())
        return found

    def get(self, key: bytes = b"") -> T | None:
        data = self._store.get(self._prefix + key)
        return None if data is None else decode(self._shape, data)

    def keys_from(self, start: bytes = b"") -> Iterator[bytes]:
        return (key[len(self._prefix) :] for key in self._store.keys(self._prefix, start))

    def keys_named(self, hex_prefix: str) -> list[bytes]:
        """Returns the keys whose hexadecimal form starts with these digits."""
        prefix = bytes.fromhex(hex_prefix[: len(hex_prefix) // 2 * 2])
        keys = (key[len(self._prefix) :] for key in self._store.keys(self._prefix + prefix))
        return [key for key in keys if key.hex().startswith(hex_prefix)]

    def values(self) -> list[T]:
        return [self[key] for key in self.keys_from()]

    def put(self, key: bytes, value: T) -> RowChange:
        return RowChange(self._prefix + key, encode(value))

    def delete(self, key: bytes) -> RowChange:
        return RowChange(self._prefix + key, None)

    def clear(self) -> list[RowChange]:
        return [self.delete(key) for key in self.keys_from()]


class ScratchTable(Table[T]):
    """A table that is cleared often. A scan walks all deletions since the last checkpoint, so this remembers its keys.

    It must be the only writer of its name, and what `put` returns must be written before the next `clear`, or never.
    """

    def __init__(self, store: Store, name: str, shape: type[T]) -> None:
        super().__init__(store, name, shape)
        self._keys, self._rebuilds = set(self.keys_from()), store.rebuilds

    def put(self, key: bytes, value: T) -> RowChange:
        self._keys.add(key)
        return super().put(key, value)

    def clear(self) -> list[RowChange]:
        if self._rebuilds != self._store.rebuilds:  # a rebuild brings back a row whose deletion has rotted
            self._keys, self._rebuilds = set(self.keys_from()), self._store.rebuilds
        self._keys = {key for key in self._keys if key in self}  # the last changes may not have been written
        return [self.delete(key) for key in sorted(self._keys)]
