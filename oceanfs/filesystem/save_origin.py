"""Tells from content alone which of two versions of a file a save was made from."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import TypeVar

from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.volume.extents import Extent, extents_in, read_content
from oceanfs.volume.inode import Content, ContentForm

T = TypeVar("T")

MAX_FILE_BYTES, MAX_COMPARED_BYTES = 256 << 20, 1 << 20
"""A larger file, or a larger difference, is not judged, since the mount waits for the comparison."""

_WORD = re.compile(rb"[\w\x80-\xff]+")
_TOKEN = re.compile(rb"[\w\x80-\xff]+|[^\w\x80-\xff]+[\w\x80-\xff]*")
"""A token is a word with the spaces and punctuation before it."""


def differing_parts(node_store: NodeStore, versions: Sequence[Content]) -> list[bytes] | None:
    """Reads the versions of a file: a large one without the blocks that all of them have. Returns None if too much."""
    if all(each.size_bytes <= MAX_COMPARED_BYTES for each in versions):
        return [read_content(node_store, each, 0, each.size_bytes) for each in versions]
    if any(each.size_bytes > MAX_FILE_BYTES or each.form != ContentForm.EXTENTS for each in versions):
        return None
    extents = [list(extents_in(Tree(node_store, each.ref), 0, each.size_bytes)) for each in versions]
    common = set.intersection(*({*map(_slice_of, each)} for each in extents))
    own = [[extent for extent in each if _slice_of(extent) not in common] for each in extents]
    if any(sum(extent.stop - extent.start for extent in each) > MAX_COMPARED_BYTES for each in own):
        return None
    return [
        b"".join(read_content(node_store, content, extent.start, extent.stop - extent.start) for extent in each)
        for content, each in zip(versions, own, strict=True)
    ]


def _slice_of(extent: Extent) -> tuple[bytes, int, int]:
    return extent.ref, extent.skip, extent.stop - extent.start


def is_made_from_older(older: bytes, newer: bytes, saved: bytes) -> bool:
    """Whether the save lacks most of what the newer version added, and still holds nearly all that it replaced.

    A save that only puts the older version back is taken to be meant, as when a program empties a queue.
    """
    if older in (newer, saved) or not older.strip():
        return False
    versions = [each.splitlines(keepends=True) for each in (older, newer, saved)]
    lines = [Counter(each) for each in versions]
    if lines[0] == lines[1]:  # the newer version only moved lines
        return _lacks_additions(*(Counter(pairwise(each)) for each in versions))
    common = lines[0] & lines[1] & lines[2]
    changed = [list((each - common).elements()) for each in lines]
    old, new, own = (Counter(word for line in each for word in _WORD.findall(line)) for each in changed)
    old_pairs, new_pairs, own_pairs = map(_pairs, changed)
    if old_pairs == new_pairs or not _lacks_additions(old_pairs, new_pairs, own_pairs):
        return False
    # One counter's old value may be another's new one, so some replaced words must be back in their old places.
    is_in_place = bool((old_pairs - new_pairs) & (own_pairs - new_pairs))
    if not (replaced := old - new):
        return is_in_place or bool(new_pairs - old_pairs)
    return is_in_place and 4 * (replaced & (own - new)).total() >= 3 * replaced.total()


def _pairs(lines: list[bytes]) -> Counter[tuple[bytes, bytes]]:
    """Counts each word together with the one before it in its line."""
    return Counter(pair for line in lines for pair in pairwise([b"", *_TOKEN.findall(line)]))


def _lacks_additions(older: Counter[T], newer: Counter[T], saved: Counter[T]) -> bool:
    added = newer - older
    return not added or 2 * (added & (saved - older)).total() < added.total()
