"""Finds the repositories that an update touches, and deals with those that a side has made, deleted or cannot read."""

from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import contextmanager, suppress

from oceanfs.blocks.names import MissingBlock
from oceanfs.merge.inode_mapping import InodeEdit
from oceanfs.merge.sides import Sides
from oceanfs.merge.units.claims import Touched, on_any_side, release, seen_and_made, touched
from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.editing import PathEditor, our_directory
from oceanfs.merge.units.git.checkouts import Checkout
from oceanfs.merge.units.git.divergence import Divergence, checkout_paths
from oceanfs.merge.units.git.entries import UnreadableRepository
from oceanfs.merge.units.git.layout import CONFIG, part_of
from oceanfs.merge.units.git.locations import checkout_at, work_tree_of
from oceanfs.merge.units.git.plan import Plan
from oceanfs.merge.units.git.repository import RepositoryMerge
from oceanfs.merge.units.git.staged_content import StagedContent
from oceanfs.merge.units.git.state import GitState
from oceanfs.merge.units.git.work_tree import WorkTreeRepair
from oceanfs.merge.units.unit_merge import InodeEdits, UnitMerge
from oceanfs.merge.units.whole_directory import merge_whole, unseen_copies
from oceanfs.volume.inode import Ino
from oceanfs.volume.units.repository import DOT_GIT, is_git_directory


class Repositories(UnitMerge):
    """Merges the git repositories that an update touches."""

    def __init__(self, sides: Sides) -> None:
        super().__init__(sides)
        self._work_trees: list[WorkTreeRepair] = []
        self._revived: list[GitState] = []
        self._edited: Touched = {}
        """The working trees whose files or index the update changed."""

    def claim(self, edits: InodeEdits) -> Iterator[None]:
        sides = self._sides
        found = yield from _touched_or_deleted(sides, edits.values(), on_any_side(sides, is_git_directory))
        deletions = [edit for edit in edits.values() if edit.change.new is None]
        thinned = yield from _touched_or_deleted(sides, deletions, self._is_our_work_tree)
        self._edited = yield from touched(sides, edits.values(), self._is_our_work_tree)
        if not (found or thinned):
            return
        changes = (edit.change for edit in edits.values())
        now_ns = max(inode.ctime_ns for change in changes for inode in (change.old, change.new) if inode)
        for top in sorted(found, key=lambda top: (top in sides.theirs, top)):  # a new one may replace a deleted one
            was, other = map(GitState, seen_and_made(sides, top))
            mine = GitState(our_directory(sides, sides.earlier, top))
            plan = Plan(was, mine, other, now_ns)
            is_there = mine.is_repository and GitState(Directory(sides.ours, mine.files.top)).is_repository
            is_whole = other.is_repository and not self._is_deleting(plan, top, found[top])
            if not is_there or (is_whole and mine.is_remnant_of(was)):
                if was.is_repository and is_whole:
                    yield from self._revive(plan, edits, top, found[top])
            elif is_whole:
                yield from self._merge(plan, edits, top, found[top])
            elif not was.is_repository and any(other.files.ino(path) for path in found[top]):
                release(sides, edits, top, found[top] & {CONFIG})  # it is still being made, key by key
            elif was.files.top is not None and sides.earlier.resolve(top) == mine.files.top:
                yield from self._delete(plan, edits, top, found[top])
        for top, paths in sorted(thinned.items()):
            with suppress(UnreadableRepository), sides.unless_lost():
                yield from self._keep_committed(top, paths, now_ns)

    def finish(self, landed: dict[Ino, Ino]) -> Iterator[None]:
        for work_tree in self._work_trees:
            with suppress(UnreadableRepository), self._sides.unless_lost():
                yield from work_tree.repair(landed)
        for state in self._revived:
            for checkout in state.checkouts():
                with suppress(UnreadableRepository), self._sides.unless_lost():
                    yield from self._revive_files(state, checkout)
        for top, paths in sorted(self._edited.items()):
            if self._sides.ours.resolve(top) in self._sides.ours:
                with suppress(UnreadableRepository), self._sides.unless_lost():
                    yield from StagedContent(self._sides, *seen_and_made(self._sides, top), top).keep(paths)

    def _is_our_work_tree(self, directory: Ino) -> bool:
        earlier = self._sides.earlier
        return earlier.entry(earlier.resolve(directory), DOT_GIT) is not None

    def _is_deleting(self, plan: Plan, top: Ino, paths: set[bytes]) -> bool:
        """Whether the update is one piece of a repository's deletion, although what it leaves still looks like one."""
        if any(map(plan.other.files.ino, paths)) or (here := plan.mine.files.top) is None:
            return False
        kept = self._sides.earlier.conflict(here)
        is_under_way = kept is not None and kept.copy_name is None and kept != self._sides.before.conflict(top)
        return is_under_way or plan.other.is_remnant_of(plan.was)

    def _keep_committed(self, top: Ino, paths: set[bytes], now_ns: int) -> Iterator[None]:
        """Keeps the files that the update deletes from a working tree, if our commit has them and the writer's not."""
        sides, (seen, made) = self._sides, seen_and_made(self._sides, top)
        files = Directory(sides.earlier, sides.earlier.resolve(top))
        gone = {each for each in paths if not made.ino(each)}
        if (made.top and not gone) or any(each.files == files for each in self._work_trees):
            return
        (was, _), (mine, prefix), (other, _) = map(checkout_at, (seen, files, made))
        checkout = Checkout(prefix, was.head(prefix), mine.head(prefix), other.head(prefix))
        seen_tip, our_tip, their_tip = checkout.tips
        if our_tip is not None and our_tip != seen_tip == their_tip:
            work_tree = WorkTreeRepair(sides, Divergence(Plan(was, mine, other, now_ns), checkout, mine.index(prefix)))
            yield from work_tree.note_touched(gone)
            self._work_trees.append(work_tree)

    def _merge(self, plan: Plan, edits: InodeEdits, top: Ino, paths: set[bytes]) -> Iterator[None]:
        sides, here = self._sides, plan.mine.files.top
        assert here is not None
        merge = RepositoryMerge(sides, plan, paths)
        try:
            if any(_fingerprint(copy) == plan.was.fingerprint() for copy in unseen_copies(sides, plan.mine.files)):
                raise UnreadableRepository("The writer's earlier work is in a whole copy, and this belongs with it.")
            with self._reading():
                yield from merge.decide(edits)
        except UnreadableRepository:
            yield from merge_whole(sides, edits, top, paths, _fingerprint)
        else:
            yield from merge.apply(edits, top, PathEditor(sides, here))
            self._work_trees += merge.work_trees
            for prefix in plan.other.checkouts():
                if (files := work_tree_of(plan.other, prefix).top) is not None and self._is_our_work_tree(files):
                    self._edited.setdefault(files, set())

    def _delete(self, plan: Plan, edits: InodeEdits, top: Ino, paths: set[bytes]) -> Iterator[None]:
        """Applies the writer's deletion, even a partial one. If we changed the repository, it stays, with its files."""
        sides, mine, here = self._sides, plan.mine, plan.mine.files.top
        assert here is not None
        if mine.fingerprint() == plan.was.fingerprint():
            own = {path for path in (*paths, *dict(mine.files.walk())) if part_of(path) is not None}
            release(sides, edits, top, own & paths)
            yield from PathEditor(sides, here).mirror(own, plan.other.files)
            return
        release(sides, edits, top, paths)
        if top not in sides.theirs:
            edits.pop(top, None)
        if (link := sides.ours.first_link(here)) is not None:
            sides.ours.set_conflict(here, None)
            sides.placement.note_kept(here, link.name)
        with suppress(UnreadableRepository), self._sides.unless_lost():
            plan = Plan(plan.was, mine, GitState(Directory(sides.theirs, None)), plan.now_ns)
            for prefix in mine.checkouts():
                checkout = Checkout(prefix, plan.was.head(prefix), mine.head(prefix), None)
                divergence = Divergence(plan, checkout, mine.index(prefix))
                tracked = divergence.committed | checkout_paths(divergence.mine.index.staged)
                # The writer's files may go in this update, in earlier or later ones, or not at all.
                divergence.committed = {path for path in tracked if divergence.other.files.ino(path) is None}
                self._work_trees.append(WorkTreeRepair(sides, divergence))

    def _revive(self, plan: Plan, edits: InodeEdits, top: Ino, paths: set[bytes]) -> Iterator[None]:
        """Brings back all of a repository that we deleted and the writer changed, since a part is of no use."""
        sides, other = self._sides, plan.other
        release(sides, edits, top, paths)
        if other.fingerprint() == plan.was.fingerprint():
            return
        if (editor := PathEditor.recreating(sides, sides.theirs, top)) is not None:
            yield from editor.mirror(dict(other.files.walk()), other.files)
            sides.placement.note_kept_in_place(editor.top)
            self._revived.append(other)

    def _revive_files(self, state: GitState, checkout: bytes) -> Iterator[None]:
        sides, files = self._sides, work_tree_of(state, checkout)
        if files.top is None or (editor := PathEditor.recreating(sides, sides.theirs, files.top)) is None:
            return
        for path in sorted({DOT_GIT, *checkout_paths(state.index(checkout).staged)}):
            if (ino := editor.files.ino(path) or editor.take(path, files)) is not None and editor.files.file(path):
                kept = sides.ours.conflict(ino)
                if kept is not None and kept.copy_name is None:
                    sides.ours.set_conflict(ino, None)  # the repository's own conflict stands for it
            yield

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except MissingBlock as missing:
            if missing.name in self._sides.lost:
                raise UnreadableRepository("Part of the repository is lost.") from None
            raise


def _touched_or_deleted(
    sides: Sides, edits: Collection[InodeEdit], is_top: Callable[[Ino], bool]
) -> Generator[None, None, Touched]:
    """Adds to what `touched` finds the tops that the edits delete, which earlier updates may have emptied."""
    deleted = (each.change for each in edits if each.change.new is None)
    tops: Touched = {each.ino: set() for each in deleted if each.old and each.old.is_directory and is_top(each.ino)}
    return tops | (yield from touched(sides, edits, is_top))


def _fingerprint(directory: Directory) -> dict[bytes, object]:
    return GitState(directory).fingerprint()
