"""Compares the working trees and commits of a checkout that the writer has moved, or whose sides have diverged."""

from collections.abc import Iterable

from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.git import layout
from oceanfs.merge.units.git.checked_out import WorkTree, content_of_entry, with_mode
from oceanfs.merge.units.git.checkouts import Checkout
from oceanfs.merge.units.git.entries import Entry, is_safe_path
from oceanfs.merge.units.git.index import GitIndex
from oceanfs.merge.units.git.locations import work_tree_of
from oceanfs.merge.units.git.plan import Plan
from oceanfs.merge.units.git.state import GitState, Head
from oceanfs.volume.inode import Inode
from oceanfs.volume.units.repository import DOT_GIT, HEAD


class Divergence:
    """A checkout's three working trees: as the writer saw it, as we have it, and as the writer left it."""

    def __init__(self, plan: Plan, checkout: Checkout, our_index: GitIndex) -> None:
        self.plan, self.checkout = plan, checkout
        self._seen_tip, self._our_tip, self._their_tip = checkout.tips
        self.was = _checked_out(plan.was, checkout.prefix, checkout.was)
        self.mine = WorkTree(work_tree_of(plan.mine, checkout.prefix), our_index)
        self.other = other = _checked_out(plan.other, checkout.prefix, checkout.other)
        if other.files.top is None and (top := self.was.files.top) is not None and top in other.files.records:
            self.other = WorkTree(Directory(other.files.records, top), other.index)  # it is no checkout any longer
        changed = plan.objects.changed_paths
        self.committed = checkout_paths(changed(self._seen_tip, self._their_tip))
        """The paths that the update's commits and checkouts changed."""
        self.behind = checkout_paths(changed(self._our_tip, self._their_tip) if checkout.follows else ())
        """The paths that change as our checkout follows the writer's."""

    def in_seen_commit(self, path: bytes) -> Entry | None:
        return self.plan.objects.entry(self._seen_tip, path)

    def in_our_commit(self, path: bytes) -> Entry | None:
        return self.plan.objects.entry(self._our_tip, path)

    def in_their_commit(self, path: bytes) -> Entry | None:
        return self.plan.objects.entry(self._their_tip, path)

    def from_git(self, path: bytes, entry: Entry, like: Inode | None) -> Inode:
        """Returns a file as git would check it out, with the owner and permissions of `like`."""
        if like is None:
            model = self.plan.mine.files.file(HEAD)
            assert model is not None
            like = Inode(model.mode, model.uid, model.gid, self.plan.now_ns, self.plan.now_ns, self.plan.now_ns)
        content = content_of_entry(self.plan, path, entry, [self.mine.index, self.was.index, self.other.index])
        return with_mode(like, entry).rewritten(content, 0)


def checkout_paths(paths: Iterable[bytes]) -> set[bytes]:
    """Returns those of the paths that git would check out."""
    return {path for path in paths if is_safe_path(path) and DOT_GIT not in path.split(b"/")}


def _checked_out(state: GitState, checkout: bytes, head: Head | None) -> WorkTree:
    marks = (state.files.file(checkout + name) for name in layout.PAUSED_AT if head and head.operation)
    paused_ns = max((inode.mtime_ns for inode in marks if inode is not None), default=None)
    return WorkTree(work_tree_of(state, checkout), state.index(checkout), paused_ns)
