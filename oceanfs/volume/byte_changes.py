"""Compares runs of bytes as large numbers, which is the quickest way that Python has to go byte by byte."""

from oceanfs.btree.nodes import NodeStore
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Content

_TO_MASK = b"\0" + b"\xff" * 255


def read_padded(node_store: NodeStore, content: Content, start: int, stop: int) -> bytes:
    """Reads a range, with zeros for what lies past the end."""
    return read_content(node_store, content, start, stop - start).ljust(stop - start, b"\0")


def xor(one: bytes, other: bytes) -> bytes:
    return (int.from_bytes(one) ^ int.from_bytes(other)).to_bytes(len(one))


def changed_mask(one: bytes, other: bytes) -> int:
    """Returns a number with all the bits set of each byte in which the two differ."""
    return int.from_bytes(xor(one, other).translate(_TO_MASK))
