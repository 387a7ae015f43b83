"""A large file's content: a tree of extents, each a slice of one block. What no extent covers is a hole.

An extent's key is the offset at which it ends, so a forward scan finds the one that covers any offset.
"""

import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from oceanfs.blocks.keyed_store import KeyedStore
from oceanfs.blocks.names import Bguid, MissingBlock, Ref, name_in
from oceanfs.btree.diff import diff
from oceanfs.btree.draft import Draft
from oceanfs.btree.nodes import NodeStore, Value
from oceanfs.btree.tree import Tree
from oceanfs.encoding.shapes import Malformed
from oceanfs.volume.inode import Content, ContentForm

READ_AHEAD_BYTES = 2 << 20

_SLICE = struct.Struct(">II")
_PAST_ALL = b"\xff" * 9
_COMPARED_BYTES = 256 << 10


class Extent(NamedTuple):
    """The bytes of a file from `start` to `stop`, which are a slice of one block."""

    start: int
    stop: int
    ref: Ref
    skip: int = 0
    """The offset in the block at which the slice begins."""

    @property
    def key(self) -> bytes:
        return self.stop.to_bytes(8)

    @property
    def value(self) -> Value:
        return Value(_SLICE.pack(self.stop - self.start, self.skip), self.ref)

    def within(self, start: int, stop: int, shift: int = 0) -> "Extent":
        """Returns the part that lies in a range which it overlaps, moved by `shift`."""
        start = max(start, self.start)
        return Extent(start + shift, min(stop, self.stop) + shift, self.ref, self.skip + start - self.start)


def extents_in(tree: Tree | Draft, start: int, stop: int) -> Iterator[Extent]:
    """Yields the extents that overlap [start, stop)."""
    if start >= stop:
        return
    for key, value in tree.scan((start + 1).to_bytes(8), _PAST_ALL):
        length, skip = _SLICE.unpack(value.data)
        end = int.from_bytes(key)
        if end - length < stop:
            yield Extent(end - length, end, value.ref, skip)
        if end >= stop:
            return


def read_extents(keyed_store: KeyedStore, tree: Tree | Draft, start: int, stop: int) -> bytes:
    parts: list[bytes | memoryview] = []
    at = start
    for extent in extents_in(tree, start, stop):
        if extent.start > at:
            parts.append(bytes(extent.start - at))
            at = extent.start
        try:
            block = memoryview(keyed_store.read(extent.ref))
        except MissingBlock as missing:
            soon = absent_blocks(keyed_store, tree, extent.stop, stop + READ_AHEAD_BYTES)
            raise MissingBlock(missing.name, soon) from None
        shift, end = extent.skip - extent.start, min(extent.stop, stop)
        if len(block) < end + shift:
            raise Malformed("An extent reaches past the end of its block.")
        parts.append(block[at + shift : end + shift])
        at = end
    parts.append(bytes(stop - at))
    return b"".join(parts)


def read_content(node_store: NodeStore, content: Content, offset: int, size_bytes: int) -> bytes:
    stop = min(offset + size_bytes, content.size_bytes)
    if offset >= stop:
        return b""
    if content.form == ContentForm.EXTENTS:
        return read_extents(node_store.keyed_store, Tree(node_store, content.ref), offset, stop)
    data = content.inline if content.form == ContentForm.INLINE else node_store.keyed_store.read(content.ref)
    return data[offset:stop]


def data_ranges(node_store: NodeStore, content: Content, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Yields, in order, the parts of [start, stop) that are not holes. One may begin where the last one ended."""
    if start >= (stop := min(stop, content.size_bytes)):
        return
    if content.stored_bytes == content.size_bytes:
        yield start, stop
        return
    for leaf in Tree(node_store, content.ref).leaves((start + 1).to_bytes(8), _PAST_ALL):
        lengths = struct.unpack(f">{2 * len(leaf.data)}I", b"".join(leaf.data))[::2]
        first, last = int.from_bytes(leaf.keys[0]) - lengths[0], int.from_bytes(leaf.keys[-1])
        extents = zip(map(int.from_bytes, leaf.keys), lengths, strict=True)
        for end, length in extents if sum(lengths) < last - first else [(last, last - first)]:
            if end - length < stop:
                yield max(end - length, start), min(end, stop)
            if end >= stop:
                return


def data_bytes(node_store: NodeStore, content: Content, start: int, stop: int) -> int:
    """Counts the bytes of [start, stop) that are not holes."""
    if start == 0 and stop >= content.size_bytes:
        return content.stored_bytes
    return sum(end - at for at, end in data_ranges(node_store, content, start, stop))


def next_data(node_store: NodeStore, content: Content, offset: int) -> int | None:
    return next((start for start, _ in data_ranges(node_store, content, offset, content.size_bytes)), None)


def next_hole(node_store: NodeStore, content: Content, offset: int) -> int | None:
    """Returns where the first hole from `offset` on begins, counting the end as one, or None past the last byte."""
    if offset >= content.size_bytes:
        return None
    for start, stop in data_ranges(node_store, content, offset, content.size_bytes):
        if start > offset:
            break
        offset = stop
    return offset


def stored_ranges(node_store: NodeStore, content: Content, offset: int, limit_bytes: int) -> list[tuple[int, int]]:
    """Returns the next ranges from `offset` on that are not holes, up to `limit_bytes` in all, or none at the end."""
    ranges: list[tuple[int, int]] = []
    for start, stop in data_ranges(node_store, content, offset, content.size_bytes):
        ranges.append((start, min(stop, start + limit_bytes)))
        if (limit_bytes := limit_bytes - (stop - start)) <= 0:
            break
    return ranges


def absent_blocks(keyed_store: KeyedStore, tree: Tree | Draft, start: int, stop: int) -> tuple[Bguid, ...]:
    names = []
    with suppress(MissingBlock):
        for extent in extents_in(tree, start, stop):
            names.append(name_in(extent.ref))
    return tuple(name for name in names if not keyed_store.store.is_here(name))


def agree_up_to(node_store: NodeStore, one: Content, other: Content, stop: int) -> bool:
    """Whether the first `stop` bytes are equal. Reads only where the two are stored differently."""
    if min(one.size_bytes, other.size_bytes) < stop:
        return False
    for start, end in differing_ranges(node_store, one, other):
        for at in range(start, min(end, stop), _COMPARED_BYTES):
            size_bytes = min(end, stop, at + _COMPARED_BYTES) - at
            if read_content(node_store, one, at, size_bytes) != read_content(node_store, other, at, size_bytes):
                return False
    return True


def differing_ranges(node_store: NodeStore, one: Content, other: Content) -> Iterable[tuple[int, int]]:
    """Returns the ranges, which may overlap, where two contents are stored differently. All other bytes are equal."""
    if not one.form == other.form == ContentForm.EXTENTS:
        return [(0, max(one.size_bytes, other.size_bytes))]
    differences = diff(Tree(node_store, one.ref), Tree(node_store, other.ref))
    return (_range_of(each.key, value) for each in differences for value in (each.old, each.new) if value)


def _range_of(key: bytes, value: Value) -> tuple[int, int]:
    return int.from_bytes(key) - _SLICE.unpack(value.data)[0], int.from_bytes(key)
