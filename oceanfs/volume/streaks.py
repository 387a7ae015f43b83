"""Tells a steady writer's changes, such as a log's or a busy database's, from the saves that a person makes."""

from itertools import islice

from oceanfs.btree.diff import diff
from oceanfs.btree.tree import Tree
from oceanfs.volume.keys import VOLUME, split_key
from oceanfs.volume.records import Records

STEADY_AFTER_NS = 60 * 10**9
MAX_PAUSE_NS = 3 * 10**9
"""A file is written steadily once it has kept changing for STEADY_AFTER_NS, with no longer pause than this."""
MAX_DIFFERENCES = 256


class Streaks:
    """For each file that has changed of late, since when it has kept changing."""

    def __init__(self) -> None:
        self._spans: dict[int, tuple[int, int]] = {}
        """By lineage, the times of the first and the last change. The volume's own records count by their kinds."""

    def note(self, before: Tree, after: Tree, now_ns: int) -> bool:
        """Takes a change, and returns whether it is only to files that are written steadily."""
        self._spans = {key: span for key, span in self._spans.items() if 0 <= now_ns - span[1] <= MAX_PAUSE_NS}
        keys = [each.key for each in islice(diff(before, after), MAX_DIFFERENCES + 1)]
        if len(keys) > MAX_DIFFERENCES:
            return False
        old, new, changed = Records(before), Records(after), set[int]()
        for ino, kind in {split_key(key)[:2] for key in keys}:
            inode = None if ino == VOLUME else new.inode(ino) or old.inode(ino)
            changed.add(-kind if ino == VOLUME else (inode and inode.lineage) or ino)
        for key in changed:
            self._spans[key] = self._spans.get(key, (now_ns,))[0], now_ns
        return bool(changed) and all(now_ns - self._spans[key][0] >= STEADY_AFTER_NS for key in changed)
