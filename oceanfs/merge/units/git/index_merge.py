"""Merges a checkout's index. It comes from the side whose commit stays checked out, with what the other has added."""

from functools import cached_property

from oceanfs.merge.units.directory import parents_of
from oceanfs.merge.units.git.checkouts import Checkout
from oceanfs.merge.units.git.index import UNMERGED, GitIndex, Staged, differing_paths, index_bytes
from oceanfs.merge.units.git.plan import Plan
from oceanfs.volume.units.repository import INDEX


class IndexMerge:
    """The merge of one checkout's index."""

    def __init__(self, plan: Plan, checkout: Checkout) -> None:
        self._plan, self._checkout, self._prefix = plan, checkout, checkout.prefix

    def merge(self) -> None:
        plan, checkout, prefix = self._plan, self._checkout, self._prefix
        if checkout.was == checkout.other and plan.other.stages_the_same_as(plan.was, prefix):
            return  # the writer only refreshed its index
        if checkout.follows and not checkout.has_diverged and plan.mine.stages_the_same_as(plan.was, prefix):
            self._take_theirs()
        elif checkout.follows and checkout.other is None:
            plan.take([prefix + INDEX])
        elif checkout.mine == checkout.was == checkout.other:
            self._write(self._both(), plan.mine.index(prefix))
        elif checkout.follows:
            self._write(self._hiding_as(self._theirs_with_our_additions(), plan.mine.index(prefix)), None)
        elif checkout.mine is not None:
            index = self._hiding_as(self._ours_with_their_additions(), plan.other.index(prefix))
            self._write(index, plan.mine.index(prefix))

    @cached_property
    def ours_alone(self) -> GitIndex:
        """Our index, less what the writer had staged and has now committed or taken back."""
        was, mine, other = self._indexes
        (seen_tip, our_tip, their_tip), objects = self._checkout.tips, self._plan.objects
        if self._checkout.mine is None or self._checkout.mine.operation:
            return mine
        paths = sorted({*differing_paths(was, other), *objects.changed_paths(seen_tip, their_tip)})
        staged = (path for path in paths if mine.entry(path) == was.entry(path) != objects.entry(seen_tip, path))
        own = {path: entry for path in staged if (entry := objects.entry(our_tip, path)) != mine.entry(path)}
        committed = GitIndex({path: (Staged(entry),) for path, entry in own.items() if entry is not None}, {})
        return _with(mine, list(own), committed)

    @cached_property
    def _indexes(self) -> tuple[GitIndex, GitIndex, GitIndex]:
        plan, prefix = self._plan, self._prefix
        return plan.was.index(prefix), plan.mine.index(prefix), plan.other.index(prefix)

    def _both(self) -> GitIndex:
        was, mine, other = self._indexes
        paths = [path for path in differing_paths(was, other) if mine.staged.get(path) == was.staged.get(path)]
        return _with(mine, paths, other)

    def _theirs_with_our_additions(self) -> GitIndex:
        """Adds what we staged to their index, unless a merge is in progress there: aborting it would discard that."""
        was, mine, other = self._indexes
        if self._checkout.other is None or self._checkout.other.operation:
            return other
        our_tip, objects = self._checkout.tips[1], self._plan.objects
        staged = (path for path in differing_paths(mine, other) if mine.entry(path) not in (was.entry(path), UNMERGED))
        return _with(other, [path for path in staged if other.entry(path) == objects.entry(our_tip, path)], mine)

    def _ours_with_their_additions(self) -> GitIndex:
        (was, _, other), mine, checkout = self._indexes, self.ours_alone, self._checkout
        if any(head is None or head.operation for head in (checkout.mine, checkout.other)):
            return mine
        (_, our_tip, their_tip), objects = checkout.tips, self._plan.objects

        def is_added(path: bytes) -> bool:
            committed = objects.entry(their_tip, path)
            is_on_same_base = committed == mine.entry(path) == objects.entry(our_tip, path)
            return is_on_same_base and other.entry(path) not in (committed, UNMERGED)

        return _with(mine, list(filter(is_added, differing_paths(was, other))), other)

    def _hiding_as(self, index: GitIndex, side: GitIndex) -> GitIndex:
        """Applies a side's changes to sparse checkout and `--assume-unchanged`, which hold for any commit."""
        was, result = self._indexes[0], index.copy()
        for path in differing_paths(was, side):
            if path in side.staged and side.hidden(path) != was.hidden(path):
                result.hide(path, side.hidden(path))
        return result

    def _take_theirs(self) -> None:
        plan, path = self._plan, self._prefix + INDEX
        theirs = plan.other.files.file(path)
        if theirs is None:
            plan.take([path])
        else:
            plan.put(path, theirs._replace(mtime_ns=self._older_time_ns()))

    def _write(self, index: GitIndex, ours: GitIndex | None) -> None:
        if ours is not None and index.staged == ours.staged:
            return
        if index.staged == self._indexes[2].staged and ours is None:
            self._take_theirs()
        else:
            self._plan.write(self._prefix + INDEX, index_bytes(index, self._plan.mine.oid_bytes), self._older_time_ns())

    def _older_time_ns(self) -> int:
        """Returns the oldest mtime. Git trusts only entries older than the index, and no side saw the other's edits."""
        plan = self._plan
        files = (state.files.file(self._prefix + INDEX) for state in (plan.was, plan.mine, plan.other))
        return min((inode.mtime_ns for inode in files if inode is not None), default=plan.now_ns)


def _with(index: GitIndex, paths: list[bytes], source: GitIndex) -> GitIndex:
    """Takes these paths from `source`, but none that would be both a file and a directory."""
    result = index.copy()
    for path in paths:
        result.drop(path)
    directories = {directory for path in result.staged for directory in parents_of(path)} if paths else set()
    for path in paths:
        if path not in directories and not any(directory in result.staged for directory in parents_of(path)):
            result.take(path, source)
    return result
