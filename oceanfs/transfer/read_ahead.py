"""Asks for a file's blocks before a program that is reading in order gets to them."""

import time
from dataclasses import dataclass, field

from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.volume.extents import absent_blocks
from oceanfs.volume.inode import Content, ContentForm

MIN_WINDOW_BYTES, MAX_WINDOW_BYTES = 1 << 20, 16 << 20
MAX_WINDOW_S = 10
"""The window covers at most this long at the rate so far. On a slow link, other reads wait behind it."""
IN_ORDER_BYTES = 2 << 20
"""The kernel's own read-ahead sends requests a little out of order."""


@dataclass(slots=True)
class ReadAhead:
    """The read-ahead of one open file. Its window grows with what is read in order, so a glance costs little."""

    start: int = 0
    reached: int = 0
    asked: int = 0
    started_s: float = field(default_factory=time.monotonic)

    def note(self, node_store: NodeStore, fetcher: Fetcher, content: Content, offset: int, size_bytes: int) -> None:
        if content.form != ContentForm.EXTENTS:
            return
        if abs(offset - self.reached) > min(IN_ORDER_BYTES, 2 * (self.reached - self.start)):
            self.start = self.reached = self.asked = offset
            self.started_s = time.monotonic()
        self.reached = max(self.reached, offset + size_bytes)
        growth = MAX_WINDOW_S / max(time.monotonic() - self.started_s, MAX_WINDOW_S / 4)
        window_bytes = min(int(growth * (self.reached - self.start)), MAX_WINDOW_BYTES, fetcher.max_read_ahead_bytes)
        if self.reached - self.start > size_bytes and self.asked - self.reached < window_bytes * 3 // 4:
            start, self.asked = max(self.asked, offset), self.reached + max(window_bytes, MIN_WINDOW_BYTES)
            fetcher.prefetch(absent_blocks(node_store.keyed_store, Tree(node_store, content.ref), start, self.asked))
