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


def stored_ranges(node_store: NodeStore, content: Content, offset: int, limit_bytes: int) -> list[tuple[int, int]]:
    """Returns the next ranges from `offset` on that are not holes, about `limit_bytes` in all, or none at the end."""
    if content.form != ContentForm.EXTENTS:
        return [(offset, content.size_bytes)] if offset < content.size_bytes else []
    ranges: list[tuple[int, int]] = []
    for extent in extents_in(Tree(node_store, content.ref), offset, content.size_bytes):
        start = ranges.pop()[0] if ranges and ranges[-1][1] == extent.start else max(extent.start, offset)
        ranges.append((start, extent.stop))
        if (limit_bytes := limit_bytes - (extent.stop - extent.start)) <= 0:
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
