"""Compares two SQLite databases by the pages that SQLite would read, whichever of their files those are in.

A reader's checkpoint or rollback moves pages into the main file and deletes the companion. It changes every file of
the set, and no page. The cost is that of the companions, and of the ranges where the main files are stored differently.
"""

import struct
from collections.abc import Generator
from dataclasses import dataclass
from itertools import chain

from oceanfs.blocks.cache import Cache
from oceanfs.btree.nodes import NodeStore
from oceanfs.merge.units.sqlite_logs import JOURNAL_MAGIC, PAGE_SIZES, Overlay, reading_journal, reading_log
from oceanfs.volume.companions import JOURNAL, MAGIC, WAL
from oceanfs.volume.extents import differing_ranges, read_content
from oceanfs.volume.inode import Content

Files = dict[bytes, Content]
"""One database's files by suffix, as `data_of` gives them."""

_COMPARED_BYTES = 64 << 10
_HEADER = struct.Struct(">16sH6xII60xI")
_BYTES_PER_REMEMBERED_PAGE = 100
_overlays: Cache[tuple[bytes, Content], Overlay] = Cache(4 << 20)
"""Overlays are cached, since several merges in a row meet one log, and its checksums are slow to verify."""


@dataclass(frozen=True, slots=True)
class _Pages:
    node_store: NodeStore
    main: Content
    overlay: Overlay
    size_bytes: int

    def overlaid_ranges(self) -> set[tuple[int, int]]:
        page_bytes = self.overlay.page_bytes
        return {((number - 1) * page_bytes, number * page_bytes) for number in self.overlay.offsets}

    def read(self, start: int, stop: int) -> bytes:
        """Reads a range of the database. A page that is in neither file reads as zeros."""
        overlay, parts = self.overlay, []
        while start < stop:
            source, at, end = self.main, start, stop
            if overlay.offsets:
                index, within = divmod(start, overlay.page_bytes)
                end = min(stop, (index + 1) * overlay.page_bytes)
                if index + 1 in overlay.offsets:
                    source, at = overlay.source, overlay.offsets[index + 1] + within
            parts.append(read_content(self.node_store, source, at, end - start).ljust(end - start, b"\0"))
            start = end
        return b"".join(parts)


def comparing(node_store: NodeStore, one: Files, other: Files) -> Generator[None, None, bool]:
    """Returns whether the two are certainly the same database. Yields after each small piece of work."""
    if one == other:
        return True
    first = yield from _pages_of(node_store, one)
    second = first and (yield from _pages_of(node_store, other))
    return first is not None and second is not None and (yield from _comparing_pages(first, second))


def are_same_database(node_store: NodeStore, one: Files, other: Files) -> bool:
    """Does all of `comparing` in one step."""
    steps = comparing(node_store, one, other)
    while True:
        try:
            next(steps)
        except StopIteration as finished:
            return bool(finished.value)


def _comparing_pages(one: _Pages, other: _Pages) -> Generator[None, None, bool]:
    if one.size_bytes != other.size_bytes:
        return False
    overlaid = sorted(one.overlaid_ranges() | other.overlaid_ranges())
    for start, end in chain(overlaid, differing_ranges(one.node_store, one.main, other.main)):
        for at in range(start, min(end, one.size_bytes), _COMPARED_BYTES):
            stop = min(end, one.size_bytes, at + _COMPARED_BYTES)
            if one.read(at, stop) != other.read(at, stop):
                return False
            yield
    return True


def _pages_of(node_store: NodeStore, files: Files) -> Generator[None, None, _Pages | None]:
    """Returns None unless the files are clearly SQLite's. An encrypted database is known by its log or journal."""
    if (main := files.get(b"")) is None:
        return None
    header = read_content(node_store, main, 0, _HEADER.size)
    is_plain, beside = header.startswith(MAGIC), {suffix: files[suffix] for suffix in files if suffix}
    if is_plain and JOURNAL in beside and not any(read_content(node_store, beside[JOURNAL], 0, len(JOURNAL_MAGIC))):
        del beside[JOURNAL]  # its transaction has ended, or has not yet written to the main file
    if len(beside) > 1:
        return None
    overlay = (yield from _overlay_of(node_store, *beside.popitem())) if beside else Overlay()
    if overlay is None:
        return None
    if overlay.page_count is not None:
        return _Pages(node_store, main, overlay, overlay.page_count * overlay.page_bytes)
    return _Pages(node_store, main, overlay, min(main.size_bytes, _declared_bytes(header) or main.size_bytes))


def _overlay_of(node_store: NodeStore, suffix: bytes, companion: Content) -> Generator[None, None, Overlay | None]:
    if (overlay := _overlays.get((suffix, companion))) is None:
        overlay = yield from (reading_log if suffix == WAL else reading_journal)(node_store, companion)
        if overlay is not None:
            _overlays.put((suffix, companion), overlay, (len(overlay.offsets) + 4) * _BYTES_PER_REMEMBERED_PAGE)
    return overlay


def _declared_bytes(header: bytes) -> int | None:
    """Returns the size that a main file's header vouches for. Some programs have SQLite grow the file well past it."""
    magic, page_bytes, changes, page_count, valid_for = _HEADER.unpack(header.ljust(_HEADER.size, b"\0"))
    page_bytes = max(PAGE_SIZES) if page_bytes == 1 else page_bytes
    return page_count * page_bytes if magic == MAGIC and page_bytes in PAGE_SIZES and changes == valid_for else None
