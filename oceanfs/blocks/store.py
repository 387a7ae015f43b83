"""Everything a device keeps: blocks by name, and small state by key. Needs no key to the volume."""

import errno
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

import trio

from oceanfs.blocks.cache import Cache
from oceanfs.blocks.catalog import FIRST_STATE_KEY, OFFLOADED, Batch, BlockLocation, Catalog, prefix_end
from oceanfs.blocks.catalog import RowChange as RowChange
from oceanfs.blocks.index import END, PAGE_ROWS, SMALL_INDEX_ROWS, LmdbIndex
from oceanfs.blocks.losses import UNREPORTED_LOSS, GapFinder, assess, rows_for_loss
from oceanfs.blocks.names import Bguid, MissingBlock, name_for
from oceanfs.blocks.packs import Flush, PackLog, Position, Record, RecordKind, pack_of
from oceanfs.blocks.rows import Audit, IndexDamaged
from oceanfs.blocks.sealing import children_of
from oceanfs.blocks.space import DiskFull, DiskReadOnly, Space
from oceanfs.blocks.sync_speed import SyncSpeed
from oceanfs.blocks.watermark import Watermark
from oceanfs.encoding.records import encode
from oceanfs.syscalls import sync_directory

log = logging.getLogger(__name__)

CHECKPOINT_ROWS = 20_000
CHECKPOINT_PACKS, BUSY_CHECKPOINT_PACKS = 2, 12
"""Together these bound the memory of the index's backlog, and the replay after a crash."""
CHECKPOINT_S = 900
"""Until a checkpoint, a change of state is on the disk only once, so even a quiet device has one this often."""

WRITE_BEHIND_BYTES = 16 << 20
BORROWED_BYTES = 16 << 20
DISK_PAGE_BYTES = 4096

MAX_KEY_BYTES = 511
"""This is LMDB's limit. A longer key in the log would fail every checkpoint after it."""


class Store:
    """The pack log and its index as one durable store, which repairs its index when that is damaged."""

    def __init__(self, directory: Path, *, distrust_index: bool = False, compact_at_close: bool = False) -> None:
        directory.mkdir(mode=0o700, exist_ok=True)
        self.directory, self._compacts_at_close = directory, compact_at_close
        self.space = Space(directory)
        self.packs = PackLog(directory / "packs", self.space.pack_bytes)
        self.watermark = Watermark(directory / "synced", self.packs)
        self.sync_speed, self._fell_behind, self._unflushed_bytes = SyncSpeed(), trio.Event(), 0
        self.index = LmdbIndex(directory / "index", self._rebuild)
        self.catalog = Catalog(self.index)
        self.has, self.is_here, self.is_whole = self.catalog.has, self.catalog.is_here, self.catalog.is_whole
        self.borrowed: Cache[Bguid, bytes] = Cache(BORROWED_BYTES)
        """Verified blocks that are held only in memory, such as those that the disk has no room for."""
        self.uses: dict[Bguid, None] | None = None
        """Unless this is None, it lists the blocks that were read or added, the most recent last."""
        self.added_bytes = self.sweeps = self.deleted_packs = 0
        self.on_append: Callable[[], object] = lambda: None
        self._logged_once: set[bytes] = set()
        self.rebuilds = 0
        """How many times the index has been rebuilt from a log that was not empty."""
        self.swept_at_rebuilds: int | None = None
        self._stale_mark = directory / "index-is-stale"
        self._syncing, self._checkpointing = trio.Lock(), trio.Lock()
        self.sync_failed = self._is_rebuilding = self._is_open = False
        self._checkpointed, self._checkpointed_s = Position(0), time.monotonic()
        self._vouched = Position(0)
        """A log that ends here needs no further mark."""
        self._risks: set[object] = set()
        try:
            self._open(distrust_index or self._stale_mark.exists())
        except BaseException:
            self._release()
            raise

    @property
    def has_gaps(self) -> bool:
        """Whether any block here may name one that is not."""
        return bool(self.catalog.incomplete or self.catalog.damaged)

    @property
    def is_swept(self) -> bool:
        """Whether the index lists no block that was garbage at the last sweep. Replaying the log brings those back."""
        return self.swept_at_rebuilds == self.rebuilds and self.catalog.survivors is None

    @property
    def room_ever_bytes(self) -> int:
        """The room to spare, with all that was added since the store was opened."""
        return self.space.spare_bytes + self.added_bytes

    @property
    def loss_found_s(self) -> int | None:
        """When the store found that changes of state which it had synced were gone, unless that was dealt with."""
        return None if (row := self.get(UNREPORTED_LOSS)) is None else int.from_bytes(row)

    def note_loss(self, along: Iterable[RowChange]) -> None:
        log.warning("some of this device's own records are damaged or gone; run `oceanfs-ctl fsck`")
        self.write([*rows_for_loss(), *along])
        self.sync_now()

    def forget_loss(self) -> None:
        self.write([RowChange(UNREPORTED_LOSS, None)])

    def read_block(self, name: Bguid) -> bytes:
        place = self.catalog.place(name)
        if place is None:
            raise MissingBlock(name)
        stored = self.packs.read(place.position, place.size_bytes)
        if name_for(stored) != name:
            self.catalog.note_damaged(name)
            raise MissingBlock(name)
        return stored

    def read_any_block(self, name: Bguid) -> bytes:
        """Reads a block even if it is only borrowed, and notes its use."""
        stored = self.borrowed.get(name) or self.read_block(name)
        self._note_use(name)
        return stored

    def read_unchecked(self, name: Bguid) -> bytes:
        """Does `read_any_block` without hashing the block. The caller must authenticate it by other means."""
        if (stored := self.borrowed.get(name)) is None:
            if (place := self.catalog.place(name)) is None:
                raise MissingBlock(name)
            stored = self.packs.read(place.position, place.size_bytes)
        self._note_use(name)
        return stored

    def _note_use(self, name: Bguid) -> None:
        if self.uses is not None:
            self.uses[name] = self.uses.pop(name, None)

    def add_block(self, name: Bguid, stored: bytes, *, made_here: bool = False) -> None:
        """Stores a block that hashes to `name`, unless a sound copy is here already.

        A block made here names only blocks that were stored here or named by others that are. So while nothing is
        incomplete, its children need no checking.
        """
        place = self.catalog.place(name)
        if place is None or name in self.catalog.damaged or self.packs.read(place.position, len(stored)) != stored:
            self.copy_block(name, stored, check_children=bool(self.catalog.incomplete) or not made_here)
            self.added_bytes += len(stored)
            if self.catalog.is_offloaded(name):
                self.write([RowChange(OFFLOADED + name, None)])
        self._note_use(name)

    def add_blocks(self, blocks: Mapping[Bguid, bytes]) -> None:
        """Does `add_block` for each, with one write for all that are new."""
        catalog, fresh = self.catalog, list[tuple[Bguid, bytes]]()
        for name, stored in blocks.items():
            if catalog.place(name) is None and not catalog.is_offloaded(name):
                fresh.append((name, stored))
            else:
                self.add_block(name, stored)
        children = {name: children_of(stored) for name, stored in fresh}  # refuses a malformed block before any write
        while fresh:
            try:
                positions = self.packs.append_blocks(fresh)
            except OSError as error:
                self._make_room(error)
                continue
            written, fresh = fresh[: len(positions)], fresh[len(positions) :]
            for position, (name, stored) in zip(positions, written, strict=True):
                catalog.note_block(name, BlockLocation(position, len(stored), bool(children[name])), children[name])
                self._note_use(name)
            self.added_bytes += (size_bytes := sum(len(stored) for _, stored in written))
            self._note_appended(size_bytes)

    def copy_block(self, name: Bguid, stored: bytes, *, check_children: bool = False) -> None:
        """Appends the block even if it is here. The new copy is the one that counts."""
        children = children_of(stored)
        place = BlockLocation(self._append(RecordKind.BLOCK, name, stored), len(stored), bool(children))
        self.catalog.note_block(name, place, children if check_children else ())

    def offload(self, names: Iterable[Bguid]) -> None:
        """Lets the next sweep drop these blocks, which have no children and are in the archive."""
        self.write(RowChange(OFFLOADED + name, b"") for name in names)

    def mark_whole(self, names: Iterable[Bguid]) -> None:
        """This is not logged: if a crash forgets it, the next walk finds the same."""
        for name in names:
            self.catalog.note_whole(name)

    def get(self, key: bytes) -> bytes | None:
        return self.index.get(key)

    def keys(self, prefix: bytes, start: bytes = b"") -> Iterator[bytes]:
        return self.index.keys(prefix + start, prefix_end(prefix))

    def write(self, changes: Iterable[RowChange]) -> None:
        """Applies all of the changes or none, even across a crash. They are durable after the next `sync`."""
        batch = Batch(tuple(changes))
        if not all(FIRST_STATE_KEY <= each.key < END and len(each.key) <= MAX_KEY_BYTES for each in batch.changes):
            raise ValueError(f"a key of the store is 1 to {MAX_KEY_BYTES} bytes, and starts with neither 0 nor 255")
        self._log(batch)
        self.catalog.note_batch(batch)
        self._logged_once.update(change.key for change in batch.changes)

    async def log_again(self, start: bytes = FIRST_STATE_KEY, stop: bytes = END) -> None:
        """Writes the state in a range of keys to the log afresh, so that no earlier record of it is needed."""
        while start < stop:
            keys = list(islice(self.index.keys(start, stop), PAGE_ROWS))
            reach = keys[-1] + b"\0" if len(keys) == PAGE_ROWS else stop
            self._log(Batch(tuple(RowChange(key, self.get(key)) for key in keys), (start, reach)))
            start = reach
            await trio.lowlevel.checkpoint()

    @property
    def is_durable(self) -> bool:
        return self.packs.durable == self.packs.end

    @property
    def checkpoint_is_due(self) -> bool:
        is_late = self._checkpointed != self.packs.end and time.monotonic() - self._checkpointed_s >= CHECKPOINT_S
        return is_late or self._has_logged(CHECKPOINT_PACKS)

    @property
    def checkpoint_is_overdue(self) -> bool:
        return self._has_logged(BUSY_CHECKPOINT_PACKS)

    def _has_logged(self, packs: int) -> bool:
        return self.index.backlog >= CHECKPOINT_ROWS or pack_of(self.packs.end) - pack_of(self._checkpointed) >= packs

    async def sync(self) -> None:
        """Makes all written so far durable. Callers that wait together share one `fdatasync`."""
        wanted = self.packs.end
        async with self._syncing:
            if self.packs.durable < wanted and not self._flush_if_quick():
                flush = self.packs.begin_flush()
                await trio.to_thread.run_sync(self._run_flush, flush)
                self._end_flush(flush)

    def sync_if_quick(self) -> bool:
        """Returns whether all is durable now. Unlike `sync`, it lets no other task in first."""
        return self.is_durable or (not self._syncing.locked() and self._flush_if_quick())

    def _flush_if_quick(self) -> bool:
        if is_quick := self.sync_speed.expects_quick(self.packs.end - self.packs.durable):
            self._run_flush(flush := self.packs.begin_flush())
            self._end_flush(flush)
        return is_quick

    async def write_behind(self) -> None:
        """Keeps the disk busy during a large write, so that little is left for the `fsync` or the vote that ends it."""
        while True:
            await self._fell_behind.wait()
            self._fell_behind = trio.Event()
            await self.sync()

    async def vouch(self) -> None:
        """Syncs, and durably says so in the log. No gap before this point can then be taken for a torn tail."""
        await self.sync()
        self._mark()
        await self.sync()

    async def checkpoint(self) -> None:
        async with self._checkpointing:
            self._log_twice()
            while True:
                self.index.freeze(position := self.packs.end)
                await self.sync()
                try:
                    await trio.to_thread.run_sync(self.index.save_frozen)
                    break
                except IndexDamaged:
                    self._rebuild()
                except OSError as error:
                    self._make_room(error)
            self.index.drop_frozen()
            self._checkpointed, self._checkpointed_s = position, time.monotonic()

    async def checkpoint_for_good(self) -> None:
        """LMDB falls back on its last commit but one if the last is damaged, so this makes two."""
        await self.checkpoint()
        await self.checkpoint()

    async def rewrite_index(self) -> None:
        """Leaves no earlier value of a row in the index's file. That takes the room of a copy, if there is that."""
        await self.checkpoint()
        async with self._checkpointing:
            with suppress(OSError, IndexDamaged):  # the index is as good as it was
                if self.index.size_bytes < max(self.space.spare_bytes, self.space.pack_bytes):
                    await trio.to_thread.run_sync(self.index.compact)

    async def delete_pack(self, number: int, size_bytes: int) -> None:
        self.watermark.expect_deletion(size_bytes)
        self.deleted_packs += 1
        await self.packs.delete(number)

    async def advance_audit(self, audit: Audit) -> bool:
        async with self._checkpointing:
            return self.index.advance(audit)

    @contextmanager
    def index_at_risk(self, owner: object) -> Iterator[None]:
        """Makes the next start rebuild the index, until a scope of this owner's ends without an error."""
        self._stale_mark.touch()
        sync_directory(self.directory)
        self._risks.add(owner)
        yield
        self._risks.remove(owner)
        if not self._risks:
            sync_directory(self.directory)  # or an index that was replaced could come back without the mark
            self._stale_mark.unlink(missing_ok=True)

    def close(self) -> None:
        try:
            self._log_twice()
            if self.index.backlog or not self._checkpointed == self._vouched == self.packs.end:
                self.sync_now()
                with suppress(OSError, IndexDamaged):  # the log has it all
                    self._mark()
                    self.sync_now()
                    self._save_now(self.packs.end)
                    if self._compacts_at_close:
                        self.index.compact(SMALL_INDEX_ROWS)
        finally:
            self._release()

    def _release(self) -> None:
        self.packs.close()
        self.watermark.close()
        self.index.close()

    def _log_twice(self) -> None:
        """Logs the rows changed lately a second time, a page away, so that one bad page and the index can both go.

        A peer can replace a block, but not this device's own state.
        """
        keys, self._logged_once = sorted(self._logged_once), set()
        with suppress(OSError, IndexDamaged):
            if keys and self.space.spare_bytes > 0:
                self._append(RecordKind.MARK, name_for(bytes(DISK_PAGE_BYTES)), bytes(DISK_PAGE_BYTES))
                for start in range(0, len(keys), PAGE_ROWS):
                    self._log(Batch(tuple(RowChange(key, self.get(key)) for key in keys[start : start + PAGE_ROWS])))

    def _mark(self) -> None:
        self._append(RecordKind.MARK, name_for(b""), b"")
        self._vouched = self.packs.end

    def _log(self, batch: Batch) -> None:
        payload = encode(batch)
        self._append(RecordKind.STATE, name_for(payload), payload)

    def _append(self, kind: RecordKind, name: Bguid, payload: bytes) -> Position:
        while True:
            try:
                position = self.packs.append(kind, name, payload)
            except OSError as error:
                self._make_room(error)
            else:
                self._note_appended(len(payload))
                return position

    def _note_appended(self, size_bytes: int) -> None:
        self.catalog.note_end(self.packs.end)
        self.on_append()
        self._unflushed_bytes += size_bytes
        if self._unflushed_bytes >= WRITE_BEHIND_BYTES:
            self._unflushed_bytes = 0
            self._fell_behind.set()

    def _make_room(self, error: OSError) -> None:
        if error.errno == errno.EROFS:
            self.space.is_read_only = True
            raise DiskReadOnly from None
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise error
        if not self.space.release():
            raise DiskFull from None

    def _run_flush(self, flush: Flush) -> None:
        # Linux reports a failed write-back once and then calls the pages clean, so a retry would be a lie.
        if self.sync_failed:
            raise OSError(errno.EIO, "an earlier sync of the pack files failed")
        try:
            began_s = time.monotonic()
            flush.run()
            self.sync_speed.note(time.monotonic() - began_s)
        except OSError:
            self.sync_failed = True
            raise

    def _end_flush(self, flush: Flush) -> None:
        self.packs.end_flush(flush)
        self.watermark.advance(flush.position)

    def sync_now(self) -> None:
        """Syncs in the calling thread, which it blocks."""
        self._run_flush(flush := self.packs.begin_flush())
        if not self._syncing.locked():  # or a thread may be using descriptors that this would close
            self._end_flush(flush)

    def _save_now(self, position: Position) -> None:
        self.index.freeze(position)
        self.index.save_frozen()
        self.index.drop_frozen()
        self._checkpointed = position

    def _open(self, is_stale: bool) -> None:
        with suppress(IndexDamaged):
            if not is_stale and (start := self.index.load()):
                self.catalog.load()
                finder = GapFinder(self.packs, start)
                for record in self.packs.recover(start, self.watermark.position):
                    self.catalog.replay(record)
                    finder.see(record)
                self._note_losses(finder)
                self._checkpointed, self._is_open = start, True
                return
        self._fill_index(self.packs.recover(Position(0), self.watermark.position))
        self._is_open = True

    def _note_losses(self, finder: GapFinder) -> None:
        """Ends a replay. What lies before its start is in the index, so damage there is left to the scrub."""
        is_short = not finder.start and self.watermark.is_short
        if (rows := assess(finder.gaps(), self.packs, self.catalog, self.index)) or is_short:
            self.note_loss(rows)
        if is_short:
            self.watermark.accept_sizes()
        self.watermark.advance(self.packs.durable)

    def _rebuild(self) -> None:
        """Rebuilds the index. Everything waits meanwhile, which is better than any answer from a damaged one."""
        if not self._is_open or self._is_rebuilding:
            raise IndexDamaged("the index is damaged")
        log.warning("the index is damaged")
        self.sync_now()
        self._fill_index(self.packs.scan(Position(0)))

    def _fill_index(self, records: Iterator[Record]) -> None:
        self._is_rebuilding, count, finder = True, 0, GapFinder(self.packs, Position(0))
        try:
            with self.index_at_risk(self):
                self.index.clear()
                self.catalog.load()
                for record in records:
                    self.catalog.replay(record)
                    finder.see(record)
                    count += 1
                    if self.index.backlog >= CHECKPOINT_ROWS:
                        with suppress(OSError):  # on a full disk it stays in memory
                            self._save_now(Position(0))
                self._note_losses(finder)
                with suppress(OSError):
                    self._save_now(self.packs.end)
        except BaseException:
            self.index.is_trusted = False
            raise
        finally:
            self._is_rebuilding = False
        if count:
            self.rebuilds += 1
            log.warning("rebuilt the index from %d records in the packs", count)
