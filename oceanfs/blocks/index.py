"""The LMDB index, written behind the pack log. Everything in it can be rebuilt from the packs."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import lmdb
from sortedcontainers import SortedDict

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.packs import Position
from oceanfs.encoding.records import check_format

INDEX_FORMAT = 1
MAP_BYTES = 1 << 40
_PAGE_ROWS = 256
_CHECKPOINT = b"\0checkpoint"


@dataclass(slots=True)
class _Layer:
    """Changes that LMDB does not have yet. A state value of None is a deletion."""

    places: dict[bytes, bytes] = field(default_factory=dict)
    state: "SortedDict[bytes, bytes | None]" = field(default_factory=SortedDict)


class Index:
    def __init__(self, directory: Path) -> None:
        self._env = lmdb.open(str(directory), map_size=MAP_BYTES, max_dbs=2, mode=0o700, readahead=False, lib_version=0)
        self._places = self._env.open_db(b"places")
        self._state = self._env.open_db(b"state")
        self._open, self._frozen = _Layer(), _Layer()

    @property
    def backlog(self) -> int:
        return len(self._open.places) + len(self._open.state)

    def checkpoint_position(self) -> Position:
        """The index reflects the log up to here."""
        saved = self.get(_CHECKPOINT)
        if saved is None:
            return Position(0)
        check_format("index", saved[0], INDEX_FORMAT)
        return Position(int.from_bytes(saved[1:]))

    def place(self, name: Bguid) -> bytes | None:
        found = self._open.places.get(name) or self._frozen.places.get(name)
        if found is None:
            with self._env.begin(self._places) as txn:
                return txn.get(name)
        return found

    def set_place(self, name: Bguid, place: bytes) -> None:
        self._open.places[name] = place

    def get(self, key: bytes) -> bytes | None:
        for layer in (self._open, self._frozen):
            if key in layer.state:
                return layer.state[key]
        with self._env.begin(self._state) as txn:
            return txn.get(key)

    def set(self, key: bytes, value: bytes | None) -> None:
        self._open.state[key] = value

    def keys(self, start: bytes, stop: bytes) -> Iterator[bytes]:
        """The keys in [start, stop), in order. Nothing may change the index while this runs."""
        recent = (layer.state.irange(start, stop, (True, False)) for layer in (self._open, self._frozen))
        previous = None
        for key in heapq.merge(self._saved_keys(start, stop), *recent):
            if key != previous and self.get(key) is not None:
                yield key
            previous = key

    def freeze(self, position: Position) -> None:
        """Sets aside all changes so far for `save_frozen`, with those of an earlier attempt that failed."""
        self.set(_CHECKPOINT, bytes([INDEX_FORMAT]) + position.to_bytes(8))
        self._frozen.places.update(self._open.places)
        self._frozen.state.update(self._open.state)
        self._open = _Layer()

    def save_frozen(self) -> None:
        """Blocks; safe in a thread. The log must be durable up to the frozen position."""
        with self._env.begin(write=True) as txn:
            txn.cursor(self._places).putmulti(sorted(self._frozen.places.items()))
            for key, value in self._frozen.state.items():
                if value is None:
                    txn.delete(key, db=self._state)
                else:
                    txn.put(key, value, db=self._state)

    def drop_frozen(self) -> None:
        self._frozen = _Layer()

    def close(self) -> None:
        self._env.close()

    def _saved_keys(self, start: bytes, stop: bytes) -> Iterator[bytes]:
        """Reads a page at a time, so that no transaction outlives a yield."""
        while True:
            with self._env.begin(self._state) as txn:
                cursor = txn.cursor()
                page: list[bytes] = []
                found = cursor.set_range(start)
                while found and cursor.key() < stop and len(page) < _PAGE_ROWS:
                    page.append(cursor.key())
                    found = cursor.next()
            yield from page
            if len(page) < _PAGE_ROWS:
                return
            start = page[-1] + b"\0"
