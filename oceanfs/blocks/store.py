"""Everything a device keeps: blocks by name, and small state by key. Needs no key to the volume.

A block is *whole* when it and everything below it is here, and *hollow* when it is here but something below it
may not be. Only hollow blocks are listed, so "do I hold this version?" is one look-up.
"""

import errno
import logging
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import trio

from oceanfs.blocks.index import Index
from oceanfs.blocks.names import Bguid, MissingBlock, name_for
from oceanfs.blocks.packs import Flush, Kind, PackLog, Position
from oceanfs.blocks.sealing import children_of
from oceanfs.encoding.records import decode, encode

log = logging.getLogger(__name__)

CHECKPOINT_ROWS = 20_000
CHECKPOINT_PACKS = 4
"""Together these bound the memory of the index's backlog, and the replay after a crash."""

MAX_KEY_BYTES = 511
"""The limit of LMDB. A longer key in the log would fail every checkpoint after it."""

_PLACE = struct.Struct(">QI")
_HOLLOW = b"hollow/"


@dataclass(frozen=True, slots=True)
class Change:
    key: bytes
    value: bytes | None


@dataclass(frozen=True, slots=True)
class _Batch:
    changes: tuple[Change, ...]


class Store:
    def __init__(self, directory: Path) -> None:
        directory.mkdir(mode=0o700, exist_ok=True)
        self.directory = directory
        self._packs = PackLog(directory / "packs")
        self._index = Index(directory / "index")
        self._syncing, self._checkpointing = trio.Lock(), trio.Lock()
        self._sync_failed = False
        self._damaged: set[Bguid] = set()
        self._hollow = {Bguid(key[len(_HOLLOW) :]) for key in self.keys(_HOLLOW)}
        self._checkpointed = self._index.checkpoint_position()
        try:
            self._replay()
        except BaseException:
            self._release()
            raise

    def has(self, name: Bguid) -> bool:
        return self._index.place(name) is not None and name not in self._damaged

    def is_whole(self, name: Bguid) -> bool:
        return name not in self._hollow and self.has(name)

    @property
    def has_gaps(self) -> bool:
        """Whether any block here may name one that is not."""
        return bool(self._hollow)

    def read_block(self, name: Bguid) -> bytes:
        place = self._index.place(name)
        if place is None:
            raise MissingBlock(name)
        stored = self._packs.read(*_PLACE.unpack(place))
        if name_for(stored) != name:
            if name not in self._damaged:
                log.warning("block %s is damaged", name.hex())
                self._damaged.add(name)
            raise MissingBlock(name)
        return stored

    def add_block(self, name: Bguid, stored: bytes, *, made_here: bool = False) -> None:
        """Stores a block that hashes to `name`.

        One made here names only blocks that were stored here or named by others that are. While nothing is hollow,
        its children need no checking.
        """
        if self.has(name):
            return
        children = children_of(stored) if self._hollow or not made_here else []
        self._note_block(name, self._packs.append(Kind.BLOCK, name, stored), len(stored), children)

    def mark_whole(self, names: Iterable[Bguid]) -> None:
        """Not logged: if a crash forgets it, the next walk finds the same."""
        for name in self._hollow.intersection(names):
            self._hollow.remove(name)
            self._index.set(_HOLLOW + name, None)

    def get(self, key: bytes) -> bytes | None:
        return self._index.get(key)

    def keys(self, prefix: bytes, start: bytes = b"") -> Iterator[bytes]:
        return self._index.keys(prefix + start, prefix[:-1] + bytes([prefix[-1] + 1]))

    def write(self, changes: Iterable[Change]) -> None:
        """Applies all of the changes or, across a crash too, none. Durable after the next `sync`."""
        batch = _Batch(tuple(changes))
        if not all(0 < len(change.key) <= MAX_KEY_BYTES for change in batch.changes):
            raise ValueError(f"a key of the store is 1 to {MAX_KEY_BYTES} bytes")
        payload = encode(batch)
        self._packs.append(Kind.STATE, name_for(payload), payload)
        self._note_batch(batch)

    @property
    def is_durable(self) -> bool:
        return self._packs.durable == self._packs.end

    @property
    def checkpoint_is_due(self) -> bool:
        packs = (self._packs.end >> 32) - (self._checkpointed >> 32)
        return self._index.backlog >= CHECKPOINT_ROWS or packs >= CHECKPOINT_PACKS

    async def sync(self) -> None:
        """Makes all written so far durable. Callers that wait together share one `fdatasync`."""
        wanted = self._packs.end
        async with self._syncing:
            if self._packs.durable < wanted:
                flush = self._packs.begin_flush()
                await trio.to_thread.run_sync(self._run_flush, flush)
                self._packs.end_flush(flush)

    async def checkpoint(self) -> None:
        async with self._checkpointing:
            position = self._packs.end
            self._index.freeze(position)
            await self.sync()
            await trio.to_thread.run_sync(self._index.save_frozen)
            self._index.drop_frozen()
            self._checkpointed = position

    def close(self) -> None:
        try:
            if self._index.backlog or self._checkpointed != self._packs.end:
                self._run_flush(self._packs.begin_flush())
                self._index.freeze(self._packs.end)
                self._index.save_frozen()
        finally:
            self._release()

    def _release(self) -> None:
        self._packs.close()
        self._index.close()

    def _run_flush(self, flush: Flush) -> None:
        # Linux reports a failed write-back once and then calls the pages clean, so a retry would be a lie.
        if self._sync_failed:
            raise OSError(errno.EIO, "an earlier sync of the pack files failed")
        try:
            flush.run()
        except OSError:
            self._sync_failed = True
            raise

    def _replay(self) -> None:
        for record in self._packs.recover(self._checkpointed):
            if record.kind == Kind.BLOCK:
                self._note_block(record.name, record.position, len(record.payload), children_of(record.payload))
            elif record.kind == Kind.STATE:
                self._note_batch(decode(_Batch, record.payload))

    def _note_block(self, name: Bguid, position: Position, size_bytes: int, children: list[Bguid]) -> None:
        self._index.set_place(name, _PLACE.pack(position, size_bytes))
        self._damaged.discard(name)
        if not all(map(self.is_whole, children)):
            self._hollow.add(name)
            self._index.set(_HOLLOW + name, b"\1")

    def _note_batch(self, batch: _Batch) -> None:
        for change in batch.changes:
            self._index.set(change.key, change.value)
