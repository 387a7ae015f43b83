"""Gives a file that a merge has made times by which every program sees that it has changed.

Git, rsync and Python compare the size, and the times in whole seconds.
"""

from collections.abc import Sequence

from oceanfs.volume.arrival_times import SECOND_NS, next_second_ns
from oceanfs.volume.inode import Inode, clamp_time


def looking_changed(inode: Inode, replaced: Sequence[Inode]) -> Inode:
    """A run of merges does not push the times ever further ahead: the view takes care of those after the first."""
    mtime_ns = max(inode.mtime_ns, *(each.mtime_ns + 1 for each in replaced))
    ctime_ns = max(inode.ctime_ns, *(each.ctime_ns + 1 for each in replaced))
    for each in replaced:
        if each.content.size_bytes == inode.content.size_bytes and not each.merged:
            mtime_ns = max(mtime_ns, next_second_ns(each.mtime_ns))
            ctime_ns = max(ctime_ns, next_second_ns(each.ctime_ns))
    return inode._replace(mtime_ns=clamp_time(mtime_ns), ctime_ns=clamp_time(ctime_ns))


def noticeable_ctime_ns(old: Inode, new: Inode) -> int:
    """Git on our side may have found the old content unchanged long after the writer replaced it."""
    is_same_size = old.content != new.content and old.content.size_bytes == new.content.size_bytes
    is_same_second = old.ctime_ns // SECOND_NS == new.ctime_ns // SECOND_NS
    return clamp_time(next_second_ns(new.ctime_ns)) if is_same_size and is_same_second else new.ctime_ns
