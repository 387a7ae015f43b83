"""Applies an update to a root other than the one that it was made on.

The update is its `before` and `after`; call its side *theirs*. The root that it meets is *ours*: that side came
first, and keeps any contested name. The work is proportional to the update, in five steps:

1. Each changed inode's attributes and content. Content that both sides changed goes to a conflict copy.
2. Every name that the update removed is removed, so that swapped names do not clash.
3. Every name that it added is added.
4. What it deleted is erased, unless our side has changed it or put something in it.
5. The resolvers try each conflict that the update made or touched, and remove the copy if they can.

Units, such as databases and git repositories, first take out of these steps what must be merged as a whole.

Bytes are only ever replaced or deleted when they are the very bytes that the update's writer saw.
"""

import stat
from collections.abc import Container, Generator, Iterator
from itertools import repeat
from operator import itemgetter
from typing import NamedTuple

from oceanfs.blocks.names import Bguid
from oceanfs.btree.tree import Tree
from oceanfs.merge.choices import OppositeChoices, follow_choice
from oceanfs.merge.contents import ContentMerger, are_separate_appends
from oceanfs.merge.inode_mapping import InodeEdit, InodeMapping
from oceanfs.merge.origin import Origin
from oceanfs.merge.placement import NamePlacer
from oceanfs.merge.sides import Sides
from oceanfs.merge.times import noticeable_ctime_ns
from oceanfs.merge.units.directory_database import DirectoryDatabases
from oceanfs.merge.units.git.repositories import Repositories
from oceanfs.merge.units.sqlite import SqliteDatabases
from oceanfs.merge.units.unit_merge import InodeEdits, UnitMerge
from oceanfs.merge.volume_records import merge_volume_records
from oceanfs.volume.acl import ACCESS_ACL, has_access_acl, with_group_bits
from oceanfs.volume.changes import InodeChange, inode_changes
from oceanfs.volume.conflict import UNLISTED, ConflictRecord
from oceanfs.volume.editors import merged_editors
from oceanfs.volume.inode import Content, ContentMark, Ino, Inode, Link
from oceanfs.volume.keys import KeyKind, key_for
from oceanfs.volume.records import Records
from oceanfs.volume.saves import is_backup_name

MergeSteps = Generator[None, None, Tree]

WRITTEN_EDITS, EDITS_PER_PIECE = 512, 32
"""A large result is written in batches, each of which counts as several pieces of work."""


_DIRECTORY_UNITS: tuple[type[UnitMerge], ...] = OppositeChoices, DirectoryDatabases, Repositories


def merging(before: Tree, after: Tree, current: Tree, origin: Origin, lost: Container[Bguid] = ()) -> MergeSteps:
    """Merges, and yields after each small piece of work. A file with a block in `lost` is kept rather than merged."""
    if current.root == before.root:
        return after
    ours = Records(current)
    merge_volume_records(before, after, ours, origin)
    yield from _TreeMerge(Records(before), ours, Records(after), origin, lost).run(inode_changes(before, after))
    merged, edits = current, ours.draft.edits()
    for start in range(0, len(edits), WRITTEN_EDITS):
        batch = edits[start : start + WRITTEN_EDITS]
        merged = merged.edited(batch)
        yield from repeat(None, len(batch) // EDITS_PER_PIECE)
    return merged


class _Clash(NamedTuple):
    copy: Ino
    original: Ino
    base: Inode | None


class _TreeMerge:
    def __init__(self, before: Records, ours: Records, theirs: Records, origin: Origin, lost: Container[Bguid]) -> None:
        self._before, self._ours, self._theirs, self._origin = before, ours, theirs, origin
        self._placement = placement = NamePlacer(before, ours, theirs, origin)
        self._mapping = InodeMapping(before, ours, theirs, placement)
        self._contents = ContentMerger(ours, theirs, lost)
        earlier = Records(ours.draft.base)
        sides = Sides(before, theirs, earlier, ours, origin, lost, placement, self._mapping, self._contents)
        self._directory_units = [kind(sides) for kind in _DIRECTORY_UNITS]
        """These units go by paths, so they claim their edits before editors' saves are recognised."""
        self._file_units: list[UnitMerge] = [SqliteDatabases(sides)]
        self._removals: list[tuple[Ino, Link]] = []
        self._arrivals: list[tuple[Ino, Link]] = []
        """The names for inodes that are new to our side."""
        self._moves: list[tuple[Ino, Link]] = []
        self._overruled: list[tuple[Ino, Link | None]] = []
        """Their names for the inodes that we have renamed too."""
        self._clashes: list[_Clash] = []
        self._retries: list[Ino] = []
        """The earlier conflict copies to try again, since one of their sides has changed."""
        self._landed: dict[Ino, Ino] = {}
        self._deleted_files: dict[Ino, Content] = {}
        self._deleted_directories: list[Ino] = []

    def run(self, changes: Iterator[InodeChange]) -> Iterator[None]:
        edits: InodeEdits = {}
        for change in changes:
            edits[change.ino] = InodeEdit(change, change.ino)
            yield
        for unit in self._directory_units:
            yield from unit.claim(edits)
        deleted_copies = [ino for ino, edit in edits.items() if not edit.change.new and edit.change.conflict_changed]
        yield from self._join_saves(edits)
        for unit in self._file_units:
            yield from unit.claim(edits)
        ordered: list[tuple[tuple[bool, bool], InodeEdit]] = []
        for edit in edits.values():
            ordered.append((self._order_of(edit), edit))
            yield
        for _, edit in sorted(ordered, key=itemgetter(0)):
            self._apply(edit)
            yield
        yield from self._give_names()
        for unit in self._file_units:
            yield from unit.finish(self._landed)
        self._erase_directories()
        for unit in self._directory_units:
            yield from unit.finish(self._landed)
        for copy in deleted_copies:
            follow_choice(self._before, self._ours, self._theirs, copy)
            yield
        for copy in dict.fromkeys(self._placement.copies + self._retries):
            self._contents.merge_copy(copy)
            yield
        self._contents.require_blocks()

    def _join_saves(self, edits: InodeEdits) -> Iterator[None]:
        saves: list[InodeEdit] = []
        for edit in edits.values():
            saves += filter(None, [self._mapping.as_save(edit.change)])
            yield
        for save in saves:
            del edits[save.becomes]
            edits[save.change.ino] = save

    def _order_of(self, edit: InodeEdit) -> tuple[bool, bool]:
        """Orders edits. Saves go first, before any inode that they renumber is queued. Backups follow their files."""
        is_backup = edit.change.new is not None and self._theirs.is_superseded(edit.becomes)
        return edit.becomes == edit.change.ino, is_backup

    def _apply(self, edit: InodeEdit) -> None:
        change = edit.change
        ino = edit.target if edit.target and edit.target in self._ours else self._mapping.counterpart(change)
        if change.new is None:
            if ino is not None and change.old is not None:
                self._delete(ino, change, change.old)
        elif edit.becomes != change.ino:
            self._save(ino, edit, change.new)
        elif ino is not None:
            self._edit(ino, edit, change.new)
            if change.new.lineage and ino == change.ino:
                self._note_if_saved_over_deleted(ino, change)
        elif change.content_changed or change.linked or edit.must_copy:
            self._add(change)

    def _give_names(self) -> Iterator[None]:
        ours, placement = self._ours, self._placement
        for ino, link in self._removals:
            placement.detach(ino, link)
            yield
        # New directories come before moves: only a move has a former place to go back to if it closes a cycle.
        for ino, link in self._arrivals + self._moves:
            placement.attach(ino, link)
            yield
        for ino, wanted in self._overruled:
            placement.note_renamed(ino, wanted)
        contested = {ours.resolve(clash.original) for clash in self._clashes}
        for ino, link in list(placement.former.items()):
            if ino in ours and not ours[ino].links and not ours[ino].is_directory:
                if self._deleted_files.get(ino) == ours[ino].content and ino not in contested:
                    ours.erase(ino)
                else:  # each side removed one of its names, believing that the other remained
                    placement.attach(ino, link)
                yield
        for copy, original, base in self._clashes:
            placement.attach_copy(copy, original := ours.resolve(original), ours.links(original)[0], base)

    def _add(self, change: InodeChange) -> None:
        """Adds an inode that is new, or that we deleted and they changed."""
        ours, theirs = self._ours, self._theirs
        ino = self._landed[change.ino] = self._copy_in(change.ino)
        if change.old is None and not change.conflict_changed:
            self._arrivals += [(ino, link) for link in self._names_for_new(change)]
            self._note_if_saved_over_deleted(ino, change)
            return
        links = theirs.links(change.ino)
        self._arrivals += [(ino, link) for link in links]
        if ino == change.ino:
            ours.copy_conflict(ino, theirs, ino)
            if change.old is not None:
                ours.set_base(ino, None)  # a resolver may have merged this copy already, and must not do so twice
            if not theirs.is_superseded(ino):
                self._placement.note_kept(ino, links[0].name, change.old)

    def _names_for_new(self, change: InodeChange) -> list[Link]:
        """Returns a new inode's names. A save that began with a delete goes to the kept file, wherever that is now."""
        ours, lineage = self._ours, self._theirs.lineage_of(change.ino)
        if lineage == change.ino or self._before.current_of(lineage) or (holder := ours.current_of(lineage)) is None:
            return change.linked
        kept = ours.conflict(holder)
        is_kept = kept is not None and (kept.copy_name, kept.device) == (None, self._origin.device)
        return ours.links(holder)[:1] + change.linked[1:] if is_kept else change.linked

    def _note_if_saved_over_deleted(self, ino: Ino, change: InodeChange) -> None:
        ours, lineage = self._ours, self._theirs.lineage_of(change.ino)
        if lineage == change.ino or not change.linked or self._before.current_of(lineage) in (None, change.ino):
            return
        if ours.current_of(lineage) in (None, ino) and ours[ino].is_file:
            ours.continue_lineage(ino, lineage)
            self._placement.note_kept(ino, change.linked[0].name)

    def _copy_in(self, ino: Ino) -> Ino:
        """Copies an inode of theirs. If its number means another file here, a record redirects their later updates."""
        if self._ours.resolve(ino) not in self._ours:
            self._ours.adopt(ino, self._theirs)
            return ino
        twin = self._placement.new_copy(ino)
        name = self._theirs.links(ino)[0].name
        self._ours.set_conflict(twin, ConflictRecord(ino, name, UNLISTED, self._origin.device))
        return twin

    def _save(self, ino: Ino | None, edit: InodeEdit, new: Inode) -> None:
        """Applies an editor's save as an edit, but with a new inode: a program reading the old one must not notice."""
        ours, first, successor = self._ours, edit.change.ino, edit.becomes
        for link in ours.links(successor):  # the editor's temporary name
            ours.remove(successor, link)
        if ino is None or ino not in ours:
            self._add(InodeChange(successor, None, new, linked=self._theirs.links(successor)))
        else:
            is_unseen_copy = ino != ours.resolve(first) and ours.conflict(ino) and not ours[ino].lineage
            if not is_unseen_copy and not self._is_clash(ino, edit, new):
                ino = self._renumber(ino, successor, Ino(new.lineage))
            self._edit(ino, edit, new)
        if first in self._theirs:
            backup = self._copy_in(first)
            if backup == first and ours.heir(first) is None:
                ours.put_inode(first, ours[first]._replace(lineage=self._theirs[first].lineage))
            if backup == first and self._theirs.conflict(first) not in (None, self._before.conflict(first)):
                ours.copy_conflict(first, self._theirs, first)  # an undo has made it a conflict copy again
            self._arrivals += [(backup, link) for link in self._theirs.links(first)]

    def _renumber(self, ino: Ino, successor: Ino, lineage: Ino) -> Ino:
        ours, links = self._ours, self._ours.links(ino)
        lineage = lineage if ours.current_of(lineage) in (None, ino) else ours.lineage_of(ino)
        ours.copy_inode(successor, ours, ino)
        ours.copy_conflict(successor, ours, ino)
        for link in links:
            ours.remove(ino, link)
            ours.link(successor, link)
        if lineage != successor:
            ours.continue_lineage(successor, lineage)
        return successor

    def _is_clash(self, ino: Ino, edit: InodeEdit, new: Inode) -> bool:
        mine, old = self._ours[ino], edit.change.old
        if edit.must_copy or not edit.change.content_changed or (new.merged and new.merged == mine.merged):
            return edit.must_copy
        if old is not None and mine.content == old.content:
            return False
        if are_separate_appends(mine, new):
            return True
        # Two half-written saves are equal only by chance, and each still needs its base.
        return mine.content != new.content or bool((mine.marks | new.marks) & ContentMark.UNFINISHED)

    def _edit(self, ino: Ino, edit: InodeEdit, new: Inode) -> None:
        ours, change = self._ours, edit.change
        mine, self._landed[change.ino] = ours[ino], ino
        if self._is_clash(ino, edit, new):
            copy = self._landed[change.ino] = self._placement.new_copy(edit.becomes)
            self._clashes.append(_Clash(copy, ino, change.old))
        else:
            if change.old is None or mine.content == change.old.content:
                ours.put_inode(ino, _with_their_content(mine, change.old or mine, new))
            if change.conflict_changed:
                ours.copy_conflict(ino, self._theirs, edit.becomes)
            self._retry_around(ino, change, new)
        self._take_attributes(ino, change, new)
        found = [here for link in change.unlinked if (here := self._placement.locate(ino, link)) is not None]
        self._removals += [(ino, here) for here in found]
        moved_by_us = len(change.unlinked) - len(found)
        self._moves += [(ino, link) for link in change.linked[moved_by_us:]]
        if moved_by_us and change.linked:
            # A file that was moved aside only to be saved anew was never meant to be renamed.
            is_saved = edit.becomes != change.ino and is_backup_name(change.linked[0].name, change.unlinked[0].name)
            self._overruled.append((ino, None if is_saved else change.linked[0]))

    def _retry_around(self, ino: Ino, change: InodeChange, new: Inode) -> None:
        """Retries a file's conflicts that the writer has not seen: they may be only with a state that it has left."""
        if not new.is_file:
            return
        ours = self._ours
        if ours.conflict(ino) != self._before.conflict(change.ino) and (original := self._contents.original_of(ino)):
            self._retries.append(ino)
            self._take_attributes(original, change, new)
        self._retries += [copy for copy in ours.copies_of(ours.lineage_of(ino)) if copy not in self._before]

    def _take_attributes(self, ino: Ino, change: InodeChange, new: Inode) -> None:
        mine = self._ours[ino]
        merged = _with_their_fields(mine, change.old or mine, new)
        merged = with_group_bits(merged, self._mode_for_group(ino, change, merged))
        if change.content_changed and (mine.content != new.content or are_separate_appends(mine, new)):
            merged = merged._replace(mtime_ns=mine.mtime_ns)
        elif change.old is not None and self._ours.conflict(ino) is None:  # a copy is known again by its times
            merged = merged._replace(ctime_ns=max(merged.ctime_ns, noticeable_ctime_ns(change.old, new)))
        self._ours.put_inode(ino, merged)
        for name, value in change.xattrs.items():
            self._ours.draft.set(key_for(ino, KeyKind.XATTR, name), value)

    def _mode_for_group(self, ino: Ino, change: InodeChange, merged: Inode) -> int:
        """Merges the group bits, which are the mask if there is an ACL, and otherwise the group's rights."""
        assert change.new is not None
        old, new, mine = (change.old or change.new).mode, change.new.mode, self._ours[ino].mode
        if ACCESS_ACL in change.xattrs:
            return new
        if merged.mode == mine or has_access_acl(self._ours, ino) == has_access_acl(self._before, change.ino):
            return merged.mode
        return mine & (new | ~old)  # They meant the other thing, so they can only take rights away.

    def _delete(self, ino: Ino, change: InodeChange, old: Inode) -> None:
        mine, present = self._ours[ino], self._ours.links(ino)
        if mine.is_directory:
            self._removals += [(ino, here) for here in present]
            self._deleted_directories.append(ino)
            return
        if ino != change.ino and any(link in self._theirs.links(ino) for link in change.unlinked):
            return  # both sides renamed this file over the deleted one, and only ours took that for a save
        found = []
        if mine.content == old.content:
            found = [here for link in change.unlinked if (here := self._placement.locate(ino, link)) is not None]
            self._removals += [(ino, here) for here in found]
            self._deleted_files[ino] = old.content
        # A file that was folded into an equal one, which has since moved, was only ever a duplicate.
        was_duplicate = not old.lineage and change.ino != ino == self._ours.resolve(change.ino)
        if was_duplicate and not any(self._placement.locate(ino, link) for link in change.unlinked):
            return
        if present and not found and not self._before.is_superseded(change.ino):
            self._placement.note_kept(ino, present[0].name, old)

    def _erase_directories(self) -> None:
        ours, placement = self._ours, self._placement

        def is_loose(ino: Ino) -> bool:
            return ino in placement.former and ino in ours and not ours[ino].links

        occupied = [ino for ino in self._deleted_directories if is_loose(ino) and ours[ino].children]
        for ino in occupied:
            for name, child in list(ours.entries(ino)):
                placement.note_kept(child, name)
        while occupied:
            for ino in filter(is_loose, occupied):
                placement.attach(ino, placement.former[ino])
            occupied = [ino for ino in self._deleted_directories if is_loose(ino) and ours[ino].children]
        for ino in filter(is_loose, self._deleted_directories):
            ours.erase(ino)


def _with_their_content(mine: Inode, old: Inode, new: Inode) -> Inode:
    is_unchanged = (old.content, old.marks, old.merged) == (new.content, new.marks, new.merged)
    mtime_ns = mine.mtime_ns if new.mtime_ns == old.mtime_ns else new.mtime_ns
    return mine if is_unchanged else mine.with_content_of(new)._replace(mtime_ns=mtime_ns)


def _with_their_fields(mine: Inode, old: Inode, new: Inode) -> Inode:
    """Merges attributes field by field. Where both sides changed one, the later commit wins."""
    return mine._replace(
        mode=mine.mode if new.mode == old.mode else stat.S_IFMT(mine.mode) | stat.S_IMODE(new.mode),
        uid=mine.uid if new.uid == old.uid else new.uid,
        gid=mine.gid if new.gid == old.gid else new.gid,
        atime_ns=mine.atime_ns if new.atime_ns == old.atime_ns else new.atime_ns,
        mtime_ns=mine.mtime_ns if new.mtime_ns == old.mtime_ns else new.mtime_ns,
        ctime_ns=max(mine.ctime_ns, new.ctime_ns),
        editors=merged_editors(mine, old, new),
    )
