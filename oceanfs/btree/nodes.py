"""Tree nodes as blocks. Every reference in a node is also a child in the block's clear header."""

from dataclasses import dataclass
from typing import NamedTuple

import msgpack

from oceanfs.blocks.cache import Cache
from oceanfs.blocks.keyed_store import KeyedStore
from oceanfs.blocks.names import NAME_BYTES, Ref, name_in
from oceanfs.blocks.sealing import children_of, unseal
from oceanfs.encoding.records import check_format
from oceanfs.encoding.shapes import Malformed

NODE_FORMAT = 1
CACHE_BYTES = 48 << 20
_ENTRY_OVERHEAD_BYTES = 140

NO_REF = Ref(b"")


class Value(NamedTuple):
    """What a key maps to: some bytes, and perhaps a reference to a block."""

    data: bytes
    ref: Ref = NO_REF


@dataclass(slots=True)
class Node:
    """A node as three parallel lists, sorted by key. Above level 0, each key is the smallest below its reference."""

    level: int
    keys: list[bytes]
    data: list[bytes]
    refs: list[Ref]

    def size_bytes(self) -> int:
        return sum(map(len, self.keys)) + sum(map(len, self.data)) + sum(map(len, self.refs))

    def part(self, start: int, stop: int | None = None) -> "Node":
        return Node(self.level, self.keys[start:stop], self.data[start:stop], self.refs[start:stop])

    def extend(self, other: "Node") -> None:
        self.keys += other.keys
        self.data += other.data
        self.refs += other.refs

    def append(self, key: bytes, data: bytes, ref: Ref) -> None:
        self.keys.append(key)
        self.data.append(data)
        self.refs.append(ref)


class NodeStore:
    """Loads and saves the nodes of all trees, through a cache. A loaded node is shared, and must not be changed."""

    def __init__(self, keyed_store: KeyedStore) -> None:
        self.keyed_store, self.store, self.secret = keyed_store, keyed_store.store, keyed_store.secret
        self._cache: Cache[Ref, Node] = Cache(CACHE_BYTES, is_spare=True)

    def load(self, ref: Ref) -> Node:
        node = self._cache.get(ref)
        if node is None:
            if not ref:
                return Node(0, [], [], [])
            node = _decode(ref, self.store.read_any_block(name_in(ref)))
            self._remember(ref, node)
        return node

    def save(self, node: Node) -> Ref:
        fields = (NODE_FORMAT, node.level, node.keys, node.data, [ref[NAME_BYTES:] for ref in node.refs])
        ref = self.keyed_store.write(msgpack.packb(fields), [ref[:NAME_BYTES] for ref in node.refs if ref])
        self._remember(ref, node)
        return ref

    def _remember(self, ref: Ref, node: Node) -> None:
        self._cache.put(ref, node, node.size_bytes() + _ENTRY_OVERHEAD_BYTES * (len(node.keys) + 1))


def _decode(ref: Ref, stored: bytes) -> Node:
    names = children_of(stored)[::-1]
    try:
        fields = msgpack.unpackb(unseal(ref, stored))
        check_format("tree node", fields[0], NODE_FORMAT)
        _, level, keys, data, block_keys = fields
        refs = [names.pop() + key if key else NO_REF for key in block_keys]
        if names or not len(keys) == len(data) == len(refs):
            raise ValueError("uneven lists")
        if (type(level), type(keys), type(data)) != (int, list, list) or set(map(type, keys + data)) - {bytes}:
            raise ValueError("wrong types")
        if set(map(len, refs)) - {0, 2 * NAME_BYTES} or level < 0 or (level and not (refs and all(refs))):
            raise ValueError("wrong references")
    except (ValueError, TypeError, LookupError, msgpack.UnpackException) as error:
        raise Malformed("A block is not a tree node.") from error
    return Node(level, keys, data, refs)
