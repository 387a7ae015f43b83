"""Reads byte ranges of files in one version, a piece at a time, and says whether they are on this device."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from oceanfs.api.library import ByteRange
from oceanfs.api.mount_table import encode_path
from oceanfs.blocks.names import Bguid, MissingBlock, name_in
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.commands.library.lookup import Lookup
from oceanfs.errors import NotLocal
from oceanfs.volume.extents import extents_in, read_content
from oceanfs.volume.inode import Content, ContentForm
from oceanfs.volume.records import Records

PIECE_BYTES = 1 << 20
AHEAD_BYTES = 8 << 20
MAX_CHECKED_BLOCKS = 2048
"""Of a longer selection, only the start decides which version is preferred."""

Sink = Callable[[int, bytes | None], Awaitable[None]]
"""Takes a length, and that many bytes, or None for a gap. It must be a checkpoint, since its caller has none."""


def are_here(spans: Sequence[ByteRange], records: Records) -> bool:
    """Says whether the ranges' blocks are on this device. A version that lacks one of the files never qualifies."""
    store, budget = records.node_store.store, MAX_CHECKED_BLOCKS
    for span in spans:
        if (ino := records.find(encode_path(span.path))) is None:
            return False
        names = list(islice(_blocks(records.node_store, records[ino].content, span.start, span.stop), budget))
        if not all(map(store.is_here, names)):
            return False
        budget -= len(names)
    return True


def prefetch_ranges(lookup: Lookup, parts: Sequence[tuple[Content, ByteRange]]) -> None:
    """Asks for the first blocks of all the ranges at once, so that many small files take one round trip."""
    names, room_bytes = list[Bguid](), _window_bytes(lookup)
    for content, span in parts:
        stop = min(span.stop, content.size_bytes, span.start + room_bytes)
        names += _absent(lookup.workspace.node_store, content, span.start, stop)
        room_bytes -= max(stop - span.start, 0)
    lookup.workspace.fetcher.prefetch(names)


async def send_range(lookup: Lookup, content: Content, span: ByteRange, sink: Sink) -> None:
    node_store, end = lookup.workspace.node_store, min(span.stop, content.size_bytes)

    def read(start: int, stop: int) -> bytes:
        try:
            return read_content(node_store, content, start, stop - start)
        except MissingBlock as missing:  # only what was selected is fetched
            ahead = _absent(node_store, content, start, min(start + _window_bytes(lookup), end)) if lookup.waits else ()
            raise MissingBlock(missing.name, tuple(ahead)) from None

    for start in range(span.start, end, PIECE_BYTES):
        stop = min(start + PIECE_BYTES, end)
        try:
            pieces: list[tuple[int, bytes | None]] = [(stop - start, await lookup.get(read, start, stop))]
        except NotLocal:
            if not lookup.is_partial:
                raise
            pieces = list(_what_is_here(node_store, content, start, stop))
        for piece in pieces:
            await sink(*piece)


def _what_is_here(node_store: NodeStore, content: Content, start: int, stop: int) -> Iterator[tuple[int, bytes | None]]:
    cuts = {start, stop}
    with suppress(MissingBlock):
        has_extents = content.form == ContentForm.EXTENTS
        for extent in extents_in(Tree(node_store, content.ref), start, stop) if has_extents else ():
            cuts |= {max(extent.start, start), min(extent.stop, stop)}
    for cut in sorted(cuts)[1:]:
        try:
            yield cut - start, read_content(node_store, content, start, cut - start)
        except MissingBlock:
            yield cut - start, None
        start = cut


def _window_bytes(lookup: Lookup) -> int:
    return max(min(AHEAD_BYTES, lookup.workspace.fetcher.max_read_ahead_bytes), PIECE_BYTES)


def _blocks(node_store: NodeStore, content: Content, start: int, stop: int) -> Iterator[Bguid]:
    if content.form == ContentForm.EXTENTS:
        yield from (name_in(extent.ref) for extent in extents_in(Tree(node_store, content.ref), start, stop))
    elif content.ref and start < min(stop, content.size_bytes):
        yield name_in(content.ref)


def _absent(node_store: NodeStore, content: Content, start: int, stop: int) -> list[Bguid]:
    store, names = node_store.store, []
    with suppress(MissingBlock):
        for name in _blocks(node_store, content, start, stop):
            if not store.is_here(name) and store.borrowed.get(name) is None:
                names.append(name)
    return names
