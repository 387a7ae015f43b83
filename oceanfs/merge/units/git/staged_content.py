"""Keeps a change that only one side's index had, if the merged index has no place for it.

A staged change is usually in its file too, and merges there. One that the file has lost again, as after `git add` and a
rewrite, becomes a conflict copy. The copy goes again if its side, not having seen it, commits or replaces that change.
"""

from collections.abc import Iterator
from contextlib import suppress

from oceanfs.merge.contents import write_content
from oceanfs.merge.sides import Sides
from oceanfs.merge.units.directory import Directory, joined
from oceanfs.merge.units.editing import PathEditor
from oceanfs.merge.units.git.checked_out import WorkTree, with_mode
from oceanfs.merge.units.git.divergence import checkout_paths
from oceanfs.merge.units.git.entries import SUBMODULE, Entry, UnreadableRepository
from oceanfs.merge.units.git.index import UNMERGED, differing_paths
from oceanfs.merge.units.git.locations import checkout_at
from oceanfs.merge.units.git.objects import Objects
from oceanfs.merge.units.git.state import GitState
from oceanfs.volume.conflict import ConflictRecord, conflict_name
from oceanfs.volume.inode import Content, Ino, Inode
from oceanfs.volume.units.repository import HEAD, INDEX

SOURCE = "git-index"
"""This stands in the copy's name and in its listing, in place of a device."""
MAX_SEARCHED_COMMITS = 100


class _Side:
    """One checkout, in one of the merge's trees."""

    def __init__(self, files: Directory) -> None:
        self.files = files
        self.state, self.prefix = checkout_at(files)

    @property
    def index_content(self) -> Content | None:
        return self.state.files.content(self.prefix + INDEX)

    @property
    def work_tree(self) -> WorkTree:
        return WorkTree(self.files, self.state.index(self.prefix))


class StagedContent:
    """Looks after the staged changes of one working tree, once its files and its index have been merged."""

    def __init__(self, sides: Sides, seen: Directory, made: Directory, top: Ino) -> None:
        self._sides, self._was, self._other = sides, _Side(seen), _Side(made)
        self._mine = _Side(Directory(sides.earlier, sides.earlier.resolve(top)))
        self._result = _Side(Directory(sides.ours, sides.ours.resolve(top)))
        self._objects: Objects | None = None

    def keep(self, edited: set[bytes]) -> Iterator[None]:
        """`edited` are the paths in the working tree that the update changed."""
        everywhere = was, mine, other, result = self._was, self._mine, self._other, self._result
        if not all(side.state.is_repository for side in everywhere):
            return
        if was.index_content == mine.index_content and other.index_content == result.index_content:
            return
        seen, ours, theirs, merged = (side.work_tree.index for side in everywhere)
        for path in sorted(checkout_paths({*edited, *differing_paths(seen, theirs)})):
            if seen.entry(path) != ours.entry(path) or theirs.entry(path) != merged.entry(path):
                with suppress(UnreadableRepository):
                    self._follow_writer(path)
            yield
        for path in sorted(checkout_paths(differing_paths(ours, merged))):
            with suppress(UnreadableRepository):
                if ours.entry(path) != seen.entry(path) and (entry := self._only_staged(mine, path)) is not None:
                    self._add_copy(mine, path, entry)
            yield

    def _follow_writer(self, path: bytes) -> None:
        before, after = self._only_staged(self._was, path), self._only_staged(self._other, path)
        if before == after:
            return
        if before is not None and self._other.files.ino(copy := _copy_path(path, before)) is None:
            is_untouched = self._result.files.content(copy) == self._content_of(before)
            if is_untouched and (top := self._result.files.top) is not None:
                PathEditor(self._sides, top).remove(copy)
        if after is not None:
            self._add_copy(self._other, path, after)

    def _only_staged(self, side: _Side, path: bytes) -> Entry | None:
        """Returns what a person has staged at a path, if the file there lacks that change."""
        tree, head = side.work_tree, side.state.head(side.prefix)
        entry = tree.index.entry(path)
        if entry is None or entry == UNMERGED or entry.mode == SUBMODULE or head is None or head.operation:
            return None
        committed, inode = self._all_objects().entry(head.tip, path), side.files.file(path)
        if (committed and committed.oid == entry.oid) or tree.holds(path, inode, entry):
            return None
        if not (staged := self._content_of(entry)).size_bytes:  # as `git add --intent-to-add` leaves
            return None
        if inode is None or not inode.is_file or (committed and committed.mode == SUBMODULE):
            return entry
        base = inode.rewritten(self._content_of(committed) if committed else Content(), 0)
        both = self._sides.contents.merged(path.rpartition(b"/")[2], base, inode, inode.rewritten(staged, 0))
        return None if inode.content in (staged, both) else entry

    def _add_copy(self, side: _Side, path: bytes, entry: Entry) -> None:
        result, copy, ours = self._result, _copy_path(path, entry), self._sides.ours
        head = result.state.head(result.prefix)
        if (
            result.files.top is None
            or result.files.ino(copy) is not None
            or result.work_tree.index.entry(path) == entry
        ):
            return
        if head is not None and self._all_objects().has_had(head.tip, path, entry, MAX_SEARCHED_COMMITS):
            return
        inode = with_mode(_like(side.files.file(path), side.state), entry).rewritten(self._content_of(entry), 0)
        if (ino := PathEditor(self._sides, result.files.top).put(copy, inode, side.files)) is None:
            return
        if (original := result.files.ino(path)) is None:
            self._sides.placement.note_kept_in_place(ino)
        else:
            names = (each.rpartition(b"/")[2] for each in (path, copy))
            ours.set_conflict(ino, ConflictRecord(ours.lineage_of(original), next(names), next(names), SOURCE))

    def _content_of(self, entry: Entry) -> Content:
        return write_content(self._sides.ours.node_store, self._all_objects().blob(entry.oid))

    def _all_objects(self) -> Objects:
        if self._objects is None:
            self._objects = Objects([side.state.files for side in (self._other, self._mine, self._was)])
        return self._objects


def _like(file: Inode | None, state: GitState) -> Inode:
    """Returns an empty inode with the owner, rights and times of the file, or failing that of git's own files."""
    model = file if file is not None and file.is_file else state.files.file(HEAD)
    assert model is not None
    return Inode(model.mode, model.uid, model.gid, model.atime_ns, model.mtime_ns, model.ctime_ns)


def _copy_path(path: bytes, entry: Entry) -> bytes:
    directory, _, name = path.rpartition(b"/")
    return joined(directory, conflict_name(name, SOURCE, entry.oid[:8].decode()))
