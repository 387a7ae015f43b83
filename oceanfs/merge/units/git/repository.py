"""Merges one repository that both sides have."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

from oceanfs.merge.attributes import unite_attributes
from oceanfs.merge.sides import Sides
from oceanfs.merge.units.claims import release, touched
from oceanfs.merge.units.editing import PathEditor
from oceanfs.merge.units.git import layout
from oceanfs.merge.units.git.checkouts import Checkout, autostashes, displacement, has_lost_branch, settle_checkouts
from oceanfs.merge.units.git.config import merge_config
from oceanfs.merge.units.git.divergence import Divergence
from oceanfs.merge.units.git.entries import Oid, UnreadableRepository
from oceanfs.merge.units.git.index_merge import IndexMerge
from oceanfs.merge.units.git.layout import Part, checkout_of, part_of
from oceanfs.merge.units.git.logs import unite_lines, unite_stashes
from oceanfs.merge.units.git.object_files import unite_objects
from oceanfs.merge.units.git.plan import Plan
from oceanfs.merge.units.git.refs import RefMerge
from oceanfs.merge.units.git.state import MAX_FILE_BYTES, Head
from oceanfs.merge.units.git.work_tree import WorkTreeRepair
from oceanfs.merge.units.unit_merge import InodeEdits
from oceanfs.volume.conflict import UNLISTED, ConflictRecord, DisplacedCheckout
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Ino
from oceanfs.volume.units.repository import HEAD, INDEX


class RepositoryMerge:
    """The merge of one repository. `paths` are those that the update changed in git's own directory."""

    def __init__(self, sides: Sides, plan: Plan, paths: set[bytes]) -> None:
        self._sides, self._plan = sides, plan
        self._paths = defaultdict[Part, list[bytes]](list)
        for path in sorted(paths):
            if (part := part_of(path)) is not None:
                self._paths[part].append(path)
        self._displaced: dict[bytes, DisplacedCheckout | None] = {}
        self._has_sides = False
        self.work_trees: list[WorkTreeRepair] = []

    def decide(self, edits: InodeEdits) -> Iterator[None]:
        """Only fills in the plan, so that the repository can still be kept whole if it turns out to be unreadable."""
        plan, paths = self._plan, self._paths
        refs = RefMerge(plan, self._sides.origin, paths[Part.REFS])
        checkouts, held = settle_checkouts(plan, refs)
        refs.merge(held)
        yield
        for checkout in checkouts:
            yield from self._plan_checkout(checkout, refs, held, edits)
        self._plan_stashes(refs, [each for each in checkouts if not each.follows and each.was != each.other])
        refs.keep_unreachable()
        refs.write(paths[Part.LOGS])
        self._has_sides = bool(refs.sides)
        unite_objects(plan, paths[Part.OBJECTS])
        for path in paths[Part.SHALLOW]:
            unite_lines(plan, path, theirs_last=True)
        if paths[Part.CONFIG] and not self._plan_config():
            del paths[Part.CONFIG]

    def apply(self, edits: InodeEdits, top: Ino, editor: PathEditor) -> Iterator[None]:
        release(self._sides, edits, top, [path for paths in self._paths.values() for path in paths])
        yield from self._plan.apply(editor)
        ours, device = self._sides.ours, self._sides.origin.device
        config, theirs = editor.files.ino(layout.CONFIG), self._plan.other.files.ino(layout.CONFIG)
        if config and theirs and not self._plan.was.is_repository:  # it may hold a password
            unite_attributes(ours, config, self._sides.theirs, theirs)
        if self._has_sides and ours.conflict(editor.top) is None:
            ours.set_conflict(editor.top, ConflictRecord(editor.top, b"", UNLISTED, device))
        for prefix, displaced in self._displaced.items():
            if (head := editor.files.ino(prefix + HEAD)) is None:
                continue
            if displaced is not None:
                ours.set_conflict(head, ConflictRecord(head, HEAD, UNLISTED, device, displaced=displaced))
            elif (noted := ours.conflict(head)) is not None and noted.device == device:
                ours.set_conflict(head, None)

    def _plan_checkout(self, checkout: Checkout, refs: RefMerge, held: set[bytes], edits: InodeEdits) -> Iterator[None]:
        plan, prefix = self._plan, checkout.prefix
        paths = {path for path in self._paths[Part.CHECKOUT] if checkout_of(path) == prefix}
        if not paths and checkout.was == checkout.other:
            return
        log, index_merge = prefix + layout.HEAD_LOG, IndexMerge(plan, checkout)
        if checkout.follows:
            self._follow(checkout, paths - {log, prefix + INDEX})
            if checkout.other and checkout.other.tip and has_lost_branch(refs, checkout, held):
                plan.write(prefix + HEAD, checkout.other.tip + b"\n")  # a new one, whose branch is taken
        elif checkout.was != checkout.other:
            refs.keep_detached(_detached_at(checkout.was), _detached_at(checkout.other), checkout.tips[1])
            self._displaced[prefix] = displacement(plan, checkout)
        if not checkout.follows and checkout.mine is not None and checkout.other is not None:
            plan.take(filter(plan.is_unchanged_here, paths & {prefix + name for name in layout.SETTINGS}))
        if log in paths and checkout.other is not None and (checkout.follows or checkout.mine is not None):
            unite_lines(plan, log, theirs_last=checkout.follows)
        if plan.mine.is_bare_at(prefix):
            return
        index_merge.merge()
        yield
        has_acted = checkout.was != checkout.other or log in paths or prefix + INDEX in paths
        if checkout.mine is None or not has_acted:
            return
        if checkout.has_diverged:
            yield from self._plan_work_tree(Divergence(plan, checkout, index_merge.ours_alone), edits)
        elif checkout.was != checkout.other and checkout.other is not None:
            with suppress(UnreadableRepository):
                work_tree = WorkTreeRepair(self._sides, Divergence(plan, checkout, plan.mine.index(prefix)))
                yield from work_tree.note_taken_back()
                self.work_trees.append(work_tree)

    def _follow(self, checkout: Checkout, paths: set[bytes]) -> None:
        plan, prefix = self._plan, checkout.prefix
        if checkout.other is None:
            paths |= {prefix.rstrip(b"/"), *(path for path, _ in plan.mine.files.walk(prefix.rstrip(b"/")))}
        elif checkout.mine != checkout.was:
            paths |= {prefix + HEAD, *(prefix + path for path, _ in checkout.other.operation)}
        plan.take(paths)

    def _plan_work_tree(self, divergence: Divergence, edits: InodeEdits) -> Iterator[None]:
        tops = divergence.was.files.top, divergence.other.files.top
        found = yield from touched(self._sides, edits.values(), tops.__contains__)
        self.work_trees.append(work_tree := WorkTreeRepair(self._sides, divergence))
        yield from work_tree.note_touched(path for paths in found.values() for path in paths)

    def _plan_stashes(self, refs: RefMerge, displaced: list[Checkout]) -> None:
        plan, paths = self._plan, self._paths
        were, are = set[Oid](), set[Oid]()
        for checkout in displaced:
            were |= autostashes(plan.was, checkout)
            are |= autostashes(plan.other, checkout)
        has_moved = plan.was.tip(layout.STASH) != plan.other.tip(layout.STASH)
        if has_moved or were != are or layout.LOGS + layout.STASH in paths[Part.LOGS]:
            refs.set(layout.STASH, unite_stashes(plan, sorted(are - were), were - are))

    def _plan_config(self) -> bool:
        """Plans the merge of the configuration. Returns False if it is left to become a conflict copy."""
        plan, earlier, copy = self._plan, self._sides.earlier, self._config_copy()
        if copy is None and plan.is_unchanged_here(layout.CONFIG):
            plan.take([layout.CONFIG])
            return True
        base, mine, other = (state.read(layout.CONFIG) for state in (plan.was, plan.mine, plan.other))
        if copy is not None:  # none of the copy was merged, so all that the writer changed since its base counts
            start = earlier.base(copy)
            base = b"" if start is None else read_content(earlier.node_store, start.content, 0, MAX_FILE_BYTES)
        if (merged := merge_config(base, mine, other)) is None:
            return False
        if merged != mine:
            plan.write(layout.CONFIG, merged)
        if copy is not None:
            plan.put(earlier.links(copy)[0].name, None)
        return True

    def _config_copy(self) -> Ino | None:
        """Returns the conflict copy that holds the writer's configuration as it was, if the writer has not seen it."""
        was, mine, device = self._plan.was.files, self._plan.mine.files, self._sides.origin.device
        for name in mine.names():
            ino = mine.ino(name)
            if ino and (conflict := mine.records.conflict(ino)) and was.ino(name) is None:
                is_theirs = conflict.device == device and mine.content(name) == was.content(conflict.name)
                if is_theirs and (conflict.name, conflict.copy_name) == (layout.CONFIG, name):
                    return ino
        return None


def _detached_at(head: Head | None) -> Oid | None:
    return None if head is None or head.branch is not None else head.tip
