"""Carries what was appended to a file since an action over to the file's earlier content, so that an undo keeps it."""

from collections.abc import Iterable
from typing import NamedTuple

from oceanfs.btree.tree import Tree
from oceanfs.merge.contents import ContentMerger
from oceanfs.volume.extents import agree_up_to
from oceanfs.volume.inode import ContentMark, Inode
from oceanfs.volume.records import Records
from oceanfs.volume.settings import is_never_merged_as_text


class RebasedStep(NamedTuple):
    """The trees before and after an action, as if the appends to these paths had come first."""

    old: Tree
    new: Tree
    paths: list[bytes]


def with_later_appends(old_tree: Tree, new_tree: Tree, present_tree: Tree, paths: Iterable[bytes]) -> RebasedStep:
    """Takes those of the paths that have only grown, and whose additions merge with the earlier text."""
    old, new, present = map(Records, (old_tree, new_tree, present_tree))
    merger, taken = ContentMerger(present, present, ()), list[bytes]()
    for path in paths:
        if (ino := present.find(path)) is None or ino not in old or ino not in new:
            continue
        before, after, now = old[ino], new[ino], present[ino]
        if not now.marks & ContentMark.APPENDED or is_never_merged_as_text(present, ino):
            continue
        begun = [each for each in (before, after) if _begins_with(present, now, each)]
        if max(begun, key=lambda each: each.content.size_bytes, default=None) is not after:
            continue  # It was rewritten, or has the earlier lines back already.
        if (merged := merger.merged(path.rpartition(b"/")[2], after, before, now)) is not None:
            old.put_inode(ino, before.rewritten(merged)._replace(mtime_ns=now.mtime_ns))
            new.put_inode(ino, after.with_content_of(now)._replace(mtime_ns=now.mtime_ns))
            taken.append(path)
    return RebasedStep(old.draft.tree(), new.draft.tree(), taken)


def _begins_with(records: Records, file: Inode, start: Inode) -> bool:
    return agree_up_to(records.node_store, start.content, file.content, start.content.size_bytes)
