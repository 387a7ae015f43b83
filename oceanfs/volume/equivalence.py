"""Compares two trees by what they hold, however their blocks came out: two builds of zstd may compress differently."""

from oceanfs.btree.diff import diff
from oceanfs.btree.nodes import NodeStore, Value
from oceanfs.btree.tree import Tree
from oceanfs.volume.extents import agree_up_to
from oceanfs.volume.inode import Inode
from oceanfs.volume.keys import KeyKind, split_key
from oceanfs.volume.merge_log import is_side_key


def are_equivalent(one: Tree, other: Tree) -> bool:
    return all(_say_the_same(one.node_store, *difference) for difference in diff(one, other))


def _say_the_same(node_store: NodeStore, key: bytes, one: Value | None, other: Value | None) -> bool:
    if one is None or other is None or one.data != other.data or not (one.ref and other.ref):
        return False
    kind = split_key(key)[1]
    if kind in (KeyKind.INODE, KeyKind.BASE) or is_side_key(key):
        first, second = (Inode.from_value(each).content for each in (one, other))
        return agree_up_to(node_store, first, second, first.size_bytes)
    return kind == KeyKind.XATTR and node_store.keyed_store.read(one.ref) == node_store.keyed_store.read(other.ref)
