"""Buffers writes to a file as runs of bytes in memory, over a draft of its extents. Long runs stream out as blocks."""

from bisect import bisect_left, bisect_right
from contextlib import suppress
from itertools import accumulate, islice, pairwise

from oceanfs.blocks.names import MissingBlock
from oceanfs.btree.draft import Draft
from oceanfs.btree.nodes import NO_REF, NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.volume.chunks import MAX_CHUNK_BYTES, MIN_CHUNK_BYTES, SealedChunk, SealingAhead, chunker, sealed_chunks
from oceanfs.volume.extents import Extent, data_bytes, extents_in, read_extents
from oceanfs.volume.inode import Content, ContentForm

MAX_INLINE_BYTES = 128
SPILL_BYTES = 1 << 20
SPILLS_BEFORE_THREAD = 8
MAX_EXTENT_EDITS = 4096
SHORT_TAIL_BYTES = 4 << 10
MIN_GRAFT_BYTES = 16 << 20
"""A range this long is replaced by whole subtrees, and a shorter one extent by extent."""


def content_of(node_store: NodeStore, data: bytes) -> Content:
    """Stores data that fits one block."""
    if len(data) <= MAX_INLINE_BYTES:
        return Content(ContentForm.INLINE, len(data), len(data), inline=data)
    return Content(ContentForm.BLOCK, len(data), len(data), ref=node_store.keyed_store.write(data))


class FileDraft:
    """The content of a file that is being written. A method that raises leaves the file's bytes as they were."""

    def __init__(self, node_store: NodeStore, content: Content) -> None:
        self._node_store = node_store
        self.is_appended = True
        """Whether every change so far was an append. The draft's owner clears it."""
        self._become(content)

    def _become(self, content: Content) -> None:
        self.size_bytes = content.size_bytes
        self.buffered_bytes = 0
        self._extent_bytes = self._spills = 0
        self._ahead: SealingAhead | None = None
        self._starts: list[int] = []
        self._runs: list[bytearray] = []
        """The runs are in order, and neither overlap nor touch."""
        self._extents = Draft(Tree(self._node_store, content.ref if content.form == ContentForm.EXTENTS else NO_REF))
        if content.form == ContentForm.EXTENTS:
            self._extent_bytes = content.stored_bytes
        elif content.form == ContentForm.BLOCK:
            self._add(Extent(0, content.size_bytes, content.ref))
        elif content.inline:
            self._buffer(0, content.inline)

    @property
    def stored_bytes(self) -> int:
        """The size without the holes. It is only an upper bound while runs lie over extents."""
        return min(self._extent_bytes + self.buffered_bytes, self.size_bytes)

    def read(self, offset: int, size_bytes: int) -> bytes:
        stop = min(offset + size_bytes, self.size_bytes)
        if self.buffered_bytes == self.size_bytes > 0:  # one run is the whole file
            return bytes(memoryview(self._runs[0])[offset:stop])
        parts: list[bytes | bytearray] = []
        place = max(bisect_right(self._starts, offset) - 1, 0)
        while offset < stop and place < len(self._starts) and (start := self._starts[place]) < stop:
            if start > offset:
                parts.append(read_extents(self._node_store.keyed_store, self._extents, offset, start))
                offset = start
            parts.append(self._runs[place][offset - start : stop - start])
            offset += len(parts[-1])
            place += 1
        if offset < stop:
            parts.append(read_extents(self._node_store.keyed_store, self._extents, offset, stop))
        return b"".join(parts)

    def write(self, offset: int, data: bytes) -> None:
        if not data:
            return
        if self._node_store.store.has_gaps:
            # Meet any absent tree node now, so that it fails this write and not every later fsync.
            list(extents_in(self._extents, offset, offset + len(data)))
        place = bisect_right(self._starts, offset) - 1
        if place >= 0 and len(self._runs[place]) >= SPILL_BYTES:
            self._spill(place)
        # A write just before a run copies all of it, so a file written backwards must stream out too.
        place = bisect_right(self._starts, offset + len(data)) - 1
        if place >= 0 and self._starts[place] > offset and len(self._runs[place]) >= SPILL_BYTES:
            self._seal(place, keep_tail=False)
        self._buffer(offset, data)
        self.size_bytes = max(self.size_bytes, offset + len(data))

    def splice(self, extent: Extent) -> None:
        """Writes bytes that are stored already, without reading them."""
        while self._runs:
            self._seal(len(self._runs) - 1, keep_tail=False)
        self._punch(extent.start, extent.stop)
        self._add(extent)
        self.size_bytes = max(self.size_bytes, extent.stop)

    def copy(self, offset: int, source: Content, start: int, stop: int) -> int:
        """Writes a range of `source` by sharing its blocks, which it does not read. Returns how many bytes it wrote.

        An extent's key is its offset, so subtrees can be shared only by a copy that stays at the same offset. Any other
        ends early after `MAX_EXTENT_EDITS` extents, so that no one call takes long.
        """
        if start >= (stop := min(stop, source.size_bytes)):
            return 0
        shift = offset - start
        if offset == start == 0 and self.size_bytes <= stop == source.size_bytes:
            self._become(source)
        elif source.form == ContentForm.INLINE:
            self.write(offset, source.inline[start:stop])
        elif source.form == ContentForm.BLOCK:
            self._replace(offset, stop + shift, [Extent(offset, stop + shift, source.ref, start)])
        elif not shift and stop - start >= MIN_GRAFT_BYTES:
            self._graft(source, start, stop)
        else:
            found = list(islice(extents_in(Tree(self._node_store, source.ref), start, stop), MAX_EXTENT_EDITS + 1))
            stop = found.pop().start if len(found) > MAX_EXTENT_EDITS else stop
            self._replace(offset, stop + shift, [extent.within(start, stop, shift) for extent in found])
        self.size_bytes = max(self.size_bytes, stop + shift)
        return stop - start

    def zero(self, start: int, stop: int) -> None:
        """Makes a range a hole, and the file at least `stop` bytes long."""
        if start == 0 and stop >= self.size_bytes:
            self._become(Content())
        elif start < min(stop, self.size_bytes):
            self._replace(start, min(stop, self.size_bytes), [])
        self.size_bytes = max(self.size_bytes, stop)

    def truncate(self, size_bytes: int) -> None:
        self.zero(size_bytes, self.size_bytes)
        self.size_bytes = size_bytes

    def content(self) -> Content:
        """Writes everything out. A small file is always one piece, so equal small files have equal content."""
        if self.size_bytes <= MIN_CHUNK_BYTES or self._is_one_chunk():
            with suppress(MissingBlock):
                return content_of(self._node_store, self.read(0, self.size_bytes))
        self._rejoin_tail()
        while self._runs:
            self._seal(len(self._runs) - 1, keep_tail=False)
        if not self._extents.base.root:
            first = next(extents_in(self._extents, 0, 1), None)
            if first is not None and first.stop == self.size_bytes and first.skip == 0:
                return Content(ContentForm.BLOCK, self.size_bytes, self.size_bytes, ref=first.ref)
        self._extents.reset(self._extents.tree())
        return Content(ContentForm.EXTENTS, self.size_bytes, self._extent_bytes, ref=self._extents.base.root)

    def _is_one_chunk(self) -> bool:
        if self.size_bytes != self.buffered_bytes or self.size_bytes > MAX_CHUNK_BYTES:
            return False
        first = next(iter(chunker(self._node_store.keyed_store.secret.chunking_seed).cut_buf(bytes(self._runs[0]))))
        return first.length == self.size_bytes

    def _buffer(self, offset: int, data: bytes | bytearray | memoryview) -> None:
        starts, runs = self._starts, self._runs
        place = bisect_right(starts, offset) - 1
        if place < 0 or starts[place] + len(runs[place]) < offset:
            place += 1
            starts.insert(place, offset)
            runs.insert(place, bytearray())
        start, run = starts[place], runs[place]
        length = len(run)
        if offset - start == length:
            run += data
        else:
            run[offset - start : offset - start + len(data)] = data
        while place + 1 < len(starts) and starts[place + 1] <= start + len(run):
            next_start, next_run = self._take(place + 1)
            run += next_run[start + len(run) - next_start :]
        self.buffered_bytes += len(run) - length

    def _take(self, place: int) -> tuple[int, bytearray]:
        self.buffered_bytes -= len(self._runs[place])
        return self._starts.pop(place), self._runs.pop(place)

    def _spill(self, place: int) -> None:
        """Writes out the front of a run that is still growing. In a long write, a thread seals one piece ahead."""
        secret, start, run = self._node_store.keyed_store.secret, self._starts[place], self._runs[place]
        ahead = self._ahead if self._ahead is not None and self._ahead.start in self._starts else None
        if self._spills < SPILLS_BEFORE_THREAD or (ahead is not None and ahead.start != start):
            self._spills += 1
            self._seal(place, keep_tail=True)
        elif ahead is None:
            self._ahead = SealingAhead(secret, start, bytes(run))
        elif len(run) < ahead.size_bytes + SPILL_BYTES:
            return
        elif not (chunks := ahead.chunks_of(secret, run)):
            self._ahead = None
            self._seal(place, keep_tail=True)
        else:
            done_bytes = sum(chunk.size_bytes for chunk in chunks)
            self._ahead = SealingAhead(secret, start + done_bytes, bytes(memoryview(run)[done_bytes:]))
            self._store_front(place, chunks)

    def _seal(self, place: int, *, keep_tail: bool) -> None:
        """Writes a run out as extents. With `keep_tail` its last chunk, which ends at no real cut, waits for more."""
        secret = self._node_store.keyed_store.secret
        self._store_front(place, sealed_chunks(secret, bytes(self._runs[place]), keep_tail=keep_tail))

    def _store_front(self, place: int, chunks: list[SealedChunk]) -> None:
        """Puts extents in place of a run's first bytes, which these chunks hold."""
        self._bound_edits()
        self._node_store.keyed_store.add_all(chunk.block for chunk in chunks)
        cuts = list(accumulate((chunk.size_bytes for chunk in chunks), initial=self._starts[place]))
        self._punch(cuts[0], cuts[-1])
        for (start, stop), chunk in zip(pairwise(cuts), chunks, strict=True):
            self._add(Extent(start, stop, chunk.block.ref))
        start, run = self._take(place)
        if rest := memoryview(run)[cuts[-1] - start :]:
            self._buffer(cuts[-1], rest)

    def _rejoin_tail(self) -> None:
        """Joins an append to a short last extent, so that a log does not get an extent for every line."""
        if not self._starts or self._starts[-1] == 0 or self._starts[-1] + len(self._runs[-1]) < self.size_bytes:
            return
        start = self._starts[-1]
        with suppress(MissingBlock):
            for last in list(extents_in(self._extents, start - 1, self.size_bytes))[-1:]:
                if last.stop == start and start - last.start < SHORT_TAIL_BYTES:
                    self._buffer(last.start, self.read(last.start, start - last.start))

    def _bound_edits(self) -> None:
        if len(self._extents) >= MAX_EXTENT_EDITS:
            self._extents.reset(self._extents.tree())

    def _replace(self, start: int, stop: int, extents: list[Extent]) -> None:
        """Leaves a range with only these extents in it."""
        if min(stop, self.size_bytes) - start >= MIN_GRAFT_BYTES:
            self._graft(Content(ContentForm.EXTENTS), start, stop)
        else:
            self._bound_edits()
            self._punch(start, stop)
            self._drop_runs(start, stop)
        for extent in extents:
            self._add(extent)

    def _graft(self, source: Content, start: int, stop: int) -> None:
        """Gives a range the extents that `source` has there. Only those that cross its ends are handled one by one."""
        node_store = self._node_store
        ours, theirs = self._extents.tree(), Tree(node_store, source.ref)
        cut = [each.within(0, start) for each in extents_in(ours, start, start + 1) if each.start < start]
        cut += [each.within(stop, each.stop) for each in extents_in(ours, stop - 1, stop) if each.stop > stop]
        cut += [each.within(start, stop) for at in (start, stop - 1) for each in extents_in(theirs, at, at + 1)]
        replaced = Content(ContentForm.EXTENTS, self.size_bytes, self._extent_bytes, ref=ours.root)
        gained_bytes = data_bytes(node_store, source, start, stop) - data_bytes(node_store, replaced, start, stop)
        self._extents.reset(ours.grafted(theirs, (start + 1).to_bytes(8), (stop + 1).to_bytes(8)))
        for extent in cut:
            self._extents.set(extent.key, extent.value)
        self._extent_bytes += gained_bytes
        self._drop_runs(start, stop)

    def _drop_runs(self, start: int, stop: int) -> None:
        place = bisect_left(self._starts, stop) - 1
        while place >= 0 and self._starts[place] + len(self._runs[place]) > start:
            at, run = self._take(place)
            if at + len(run) > stop:
                self._buffer(stop, run[stop - at :])
            if at < start:
                self._buffer(at, run[: start - at])
            place -= 1

    def _punch(self, start: int, stop: int) -> None:
        for extent in list(extents_in(self._extents, start, stop)):
            self._extents.set(extent.key, None)
            self._extent_bytes -= extent.stop - extent.start
            if extent.start < start:
                self._add(extent.within(0, start))
            if extent.stop > stop:
                self._add(extent.within(stop, extent.stop))

    def _add(self, extent: Extent) -> None:
        self._extents.set(extent.key, extent.value)
        self._extent_bytes += extent.stop - extent.start
