"""Gives a merged file times by which every program sees that it has changed.

Git, rsync and Python compare the size, and the times in whole seconds.
"""

from collections.abc import Sequence

from oceanfs.volume.arrival_times import SECOND_NS, next_second_ns
from oceanfs.volume.inode import Inode, clamp_time


def with_newer_times(inode: Inode, replaced: Sequence[Inode]) -> Inode:
    """Moves times past those of the `replaced` files. Only the first of a run of merges skips to the next second.

    Otherwise the times would run ever further ahead. `volume/arrival_times.py` takes care of the later merges.
    """
    mtime_ns = max(inode.mtime_ns, *(each.mtime_ns + 1 for each in replaced))
    ctime_ns = max(inode.ctime_ns, *(each.ctime_ns + 1 for each in replaced))
    for each in replaced:
        if each.content.size_bytes == inode.content.size_bytes and not each.merged:
            mtime_ns = max(mtime_ns, next_second_ns(each.mtime_ns))
            ctime_ns = max(ctime_ns, next_second_ns(each.ctime_ns))
    return inode._replace(mtime_ns=clamp_time(mtime_ns), ctime_ns=clamp_time(ctime_ns))


def noticeable_ctime_ns(old: Inode, new: Inode) -> int:
    """Returns a ctime that git here will notice: it may have checked the old content after the writer replaced it."""
    is_same_size = old.content != new.content and old.content.size_bytes == new.content.size_bytes
    is_same_second = old.ctime_ns // SECOND_NS == new.ctime_ns // SECOND_NS
    return clamp_time(next_second_ns(new.ctime_ns)) if is_same_size and is_same_second else new.ctime_ns
