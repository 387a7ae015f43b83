"""Combines, byte by byte, what two devices wrote to one file while each had locked another part of it."""

from collections.abc import Iterator
from itertools import chain

from oceanfs.btree.nodes import NodeStore
from oceanfs.volume.byte_changes import changed_mask, read_padded, xor
from oceanfs.volume.chunks import MAX_CHUNK_BYTES
from oceanfs.volume.extents import data_ranges, differing_ranges
from oceanfs.volume.file_draft import FileDraft
from oceanfs.volume.inode import Content, ContentForm

METHOD = "locked-ranges"
MAX_COMPARED_BYTES = 256 << 20
"""The daemon serves nothing else during a merge, so a larger change is a conflict."""


def merge_locked_ranges(node_store: NodeStore, base: Content, ours: Content, theirs: Content) -> Content | None:
    """Returns ours with the bytes that theirs changed, or None if both changed any byte or claim the same end."""
    spans = _spans(node_store, base, theirs)
    if sum(stop - start for start, stop in spans) > MAX_COMPARED_BYTES:
        return None
    if (size_bytes := _merged_size(node_store, base, ours, theirs)) is None:
        return None
    draft = FileDraft(node_store, ours)
    for start, stop in _pieces(spans, 0, size_bytes):
        was, mine, other = (read_padded(node_store, each, start, stop) for each in (base, ours, theirs))
        theirs_changed = xor(was, other)
        if changed_mask(was, other) & changed_mask(was, mine):
            return None
        first, end = len(theirs_changed) - len(theirs_changed.lstrip(b"\0")), len(theirs_changed.rstrip(b"\0"))
        draft.write(start + first, xor(mine, theirs_changed)[first:end])
    draft.truncate(size_bytes)
    return draft.content()


def _merged_size(node_store: NodeStore, base: Content, ours: Content, theirs: Content) -> int | None:
    """What one side cut off or added, the other must have left alone. It may have written further on."""
    shorter, longer = sorted((ours, theirs), key=lambda content: content.size_bytes)
    is_cut = shorter.size_bytes < base.size_bytes
    if is_cut and longer.size_bytes != base.size_bytes:
        return None
    start, stop = sorted((shorter.size_bytes, base.size_bytes))
    for at, end in _pieces(_spans(node_store, base, longer), start, stop) if start < stop else ():
        if read_padded(node_store, base, at, end) != read_padded(node_store, longer, at, end):
            return None
    return shorter.size_bytes if is_cut else longer.size_bytes


def _spans(node_store: NodeStore, one: Content, other: Content) -> list[tuple[int, int]]:
    """Returns, in order and apart, ranges outside which two contents are equal. Past its end, each counts as zeros."""
    found = (
        differing_ranges(node_store, one, other)
        if one.form == other.form == ContentForm.EXTENTS
        else chain.from_iterable(data_ranges(node_store, each, 0, each.size_bytes) for each in (one, other))
    )
    spans: list[tuple[int, int]] = []
    for start, stop in sorted(found):
        if spans and start <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(stop, spans[-1][1])
        else:
            spans.append((start, stop))
    return spans


def _pieces(spans: list[tuple[int, int]], start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Yields the parts of the spans that are within a range, in pieces that are small enough to read."""
    for first, end in spans:
        for at in range(max(first, start), min(end, stop), MAX_CHUNK_BYTES):
            yield at, min(at + MAX_CHUNK_BYTES, end, stop)
