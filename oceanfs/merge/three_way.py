"""Applies an update to a root other than the one that it was made on.

The update is its `before` and `after`; call its side *theirs*. The root that it meets is *ours*: that side came
first, and keeps any contested name. The work is proportional to the update, in four steps:

1. Each changed inode's attributes and content.
2. Every name that the update removed is removed, so that swapped names do not clash.
3. Every name that it added is added.
4. What it deleted is erased, unless our side has changed it or put something in it.

Bytes are only ever replaced or deleted when they are the very bytes that the update's writer saw.
"""

import stat
from typing import NamedTuple

from oceanfs.btree.tree import Tree
from oceanfs.merge.origin import Origin
from oceanfs.merge.placement import Placement
from oceanfs.merge.succession import Succession
from oceanfs.volume.changes import InodeChange, inode_changes, snapshot_changes
from oceanfs.volume.conflict import UNLISTED, Conflict
from oceanfs.volume.inode import Content, Ino, Inode, Link
from oceanfs.volume.keys import Kind, key_for
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import snapshot_key


def merge(before: Tree, after: Tree, current: Tree, origin: Origin) -> Tree:
    if current.root == before.root:
        return after
    ours = Records(current)
    _merge_snapshots(before, after, ours, origin)
    merging = _Merge(Records(before), ours, Records(after), origin)
    for change in inode_changes(before, after):
        merging.take(change)
    merging.finish()
    return ours.draft.tree()


def _merge_snapshots(before: Tree, after: Tree, ours: Records, origin: Origin) -> None:
    for name, old, new in snapshot_changes(before, after):
        present = ours.draft.get(snapshot_key(name))
        if present in (old, None):
            ours.draft.set(snapshot_key(name), new)
        elif new is not None and new.ref != present.ref:
            free = next(other for other in origin.copy_names(name) if ours.draft.get(snapshot_key(other)) is None)
            ours.draft.set(snapshot_key(free), new)


class _Replaced(NamedTuple):
    predecessor: Ino
    link: Link
    """Where our side has it."""
    seen: Inode
    """As the update's writer saw it."""


class _Merge:
    def __init__(self, before: Records, ours: Records, theirs: Records, origin: Origin) -> None:
        self._before, self._ours, self._theirs, self._origin = before, ours, theirs, origin
        self._our_saves, self._their_saves = Succession(before, ours), Succession(before, theirs)
        self._placement = Placement(ours, theirs, origin)
        self._removals: list[tuple[Ino, Link]] = []
        self._arrivals: list[tuple[Ino, Link]] = []
        """Names for inodes that are new to our side."""
        self._moves: list[tuple[Ino, Link]] = []
        self._copies: list[tuple[Ino, Ino, Ino]] = []
        """Copy, the inode that the update meant, and the one to put it beside."""
        self._deleted_files: dict[Ino, Content] = {}
        self._deleted_directories: list[Ino] = []
        self._replaced: dict[Link, _Replaced] = {}
        """Names that the update gave to a new file, as editors do."""

    def take(self, change: InodeChange) -> None:
        ino = self._counterpart(change)
        mine = self._ours.inode(ino)
        if change.new is None:
            if mine is not None and change.old is not None:
                self._delete(ino, mine, change.old, change.unlinked)
        elif mine is not None:
            self._edit(ino, mine, change, change.new)
        elif not change.content_changed and (heir := self._heir(change.ino)) is not None:
            self._edit(heir, self._ours[heir], change, change.new)
        elif change.content_changed or change.linked:
            self._bring(change)

    def finish(self) -> None:
        ours, placement = self._ours, self._placement
        for ino, link in self._removals:
            placement.detach(ino, link)
        # New directories come before moves: only a move has a former place to go back to if it closes a cycle.
        for ino, link in self._arrivals + self._moves:
            self._add(ino, link)
        contested = {ours.resolve(beside) for _, _, beside in self._copies}
        for ino, link in list(placement.former.items()):
            if ino in ours and not ours[ino].links and not ours[ino].is_directory:
                if self._deleted_files.get(ino) == ours[ino].content and ino not in contested:
                    ours.erase(ino)
                else:  # each side removed one of its names, believing that the other remained
                    placement.attach(ino, link)
        for copy, original, beside in self._copies:
            placement.attach_copy(copy, original, ours.links(ours.resolve(beside))[0])
        self._erase_directories()

    def _counterpart(self, change: InodeChange) -> Ino:
        """Our inode for the one that the update changed: the one holding the content that its writer saw."""
        ino = self._ours.resolve(change.ino)
        if change.old is None or change.old.is_directory:
            return ino
        mine = self._ours.inode(ino)
        if mine is not None and mine.content == change.old.content:
            return ino
        # A copy that the writer had seen is a file of its own, which it chose not to change.
        holders = [copy for copy in self._ours.copies_holding(ino, change.old.content) if copy not in self._before]
        if mine is None and change.new is not None and change.content_changed and not change.unlinked:
            # The writer saw a tentative conflict copy, whose content has since won the name after all.
            conflict = self._before.conflict(change.ino)
            original = None if conflict is None else self._ours.inode(conflict.original)
            if conflict and original and not original.is_directory and original.content == change.old.content:
                holders.append(conflict.original)
        return next(iter(holders), ino)

    def _heir(self, ino: Ino) -> Ino | None:
        """What our side saved over a file, unless the update saves over it too."""
        return None if self._their_saves.of(ino) else self._our_saves.of(ino)

    def _displacer(self, ino: Ino, meant: Ino) -> Ino | None:
        """What our side saved under the name of a file that it set aside, as editors do to keep a backup."""
        successor = self._our_saves.of(meant)
        if successor is None or self._placement.locate(ino, self._before.links(meant)[0]) is not None:
            return None
        return successor

    def _bring(self, change: InodeChange) -> None:
        """A new inode, or one that we deleted and they changed."""
        ino = change.ino
        self._ours.copy_inode(ino, self._theirs, ino)
        if change.old is None and not change.conflict_changed:
            self._arrivals += [(ino, link) for link in change.linked]
            return
        links = self._theirs.links(ino)
        self._arrivals += [(ino, link) for link in links]
        self._ours.set_conflict(ino, self._theirs.conflict(ino))
        self._placement.note_kept(ino, links[0].name)

    def _edit(self, ino: Ino, mine: Inode, change: InodeChange, new: Inode) -> None:
        old = change.old
        differs = mine.content not in (new.content, old and old.content)
        if differs and change.linked and not change.content_changed and self._their_saves.of(change.ino):
            self._keep_backup(change)
            return
        displacer = self._displacer(ino, change.ino) if change.content_changed else None
        if change.content_changed and (differs or displacer):
            self._copies.append((self._copy_of(change.ino), self._ours.resolve(change.ino), displacer or ino))
        else:
            self._ours.put_inode(ino, _with_their_fields(mine, old or mine, new))
            for name, value in change.xattrs.items():
                self._ours.draft.set(key_for(ino, Kind.XATTR, name), value)
            if change.conflict_changed:
                self._ours.set_conflict(ino, self._theirs.conflict(change.ino))
        found = [here for link in change.unlinked if (here := self._placement.locate(ino, link)) is not None]
        self._removals += [(ino, here) for here in found]
        moved_by_us = len(change.unlinked) - len(found)
        self._moves += [(ino, link) for link in change.linked[moved_by_us:]]

    def _copy_of(self, ino: Ino) -> Ino:
        copy = next(number for number in self._origin.copy_numbers(ino) if number not in self._ours)
        self._ours.copy_inode(copy, self._theirs, ino)
        return copy

    def _keep_backup(self, change: InodeChange) -> None:
        """The update set a file aside to save over it. Our edit stays under the name, and out of their backup."""
        backup, original = self._copy_of(change.ino), self._ours.resolve(change.ino)
        self._ours.set_conflict(backup, Conflict(original, change.linked[0].name, UNLISTED, self._origin.device))
        self._arrivals += [(backup, link) for link in change.linked]

    def _delete(self, ino: Ino, mine: Inode, old: Inode, links: list[Link]) -> None:
        present = self._ours.links(ino)
        if mine.is_directory:
            self._removals += [(ino, here) for here in present]
            self._deleted_directories.append(ino)
            return
        found = []
        if mine.content == old.content:
            for link in links:
                here = self._placement.locate(ino, link)
                was_only_moved = len(present) == len(links) == 1 and self._our_saves.at(link) is None
                if self._is_replaced_by_file(link) and (here is not None or was_only_moved):
                    here = here or present[0]
                    self._replaced[link] = _Replaced(ino, here, old)
                if here is not None:
                    found.append(here)
            self._removals += [(ino, here) for here in found]
            self._deleted_files[ino] = old.content
        if present and not found and not any(map(self._is_replaced_by_file, links)):
            self._placement.note_kept(ino, present[0].name)

    def _is_replaced_by_file(self, link: Link) -> bool:
        successor = self._theirs.entry(*link)
        return successor is not None and not self._theirs[successor].is_directory

    def _add(self, ino: Ino, link: Link) -> None:
        if link in self._replaced:
            predecessor, link, seen = self._replaced[link]
            ino = self._ours.resolve(ino)
            self._inherit_access(ino, seen, self._ours[self._ours.resolve(predecessor)])
            conflict = self._ours.conflict(predecessor)
            if conflict is not None and conflict.copy_name == link.name:
                self._ours.set_conflict(ino, conflict)
        self._placement.attach(ino, link)

    def _inherit_access(self, ino: Ino, seen: Inode, mine: Inode) -> None:
        """An editor gives its new file the mode and owner that it saw, which must not undo our change to them."""
        ours = seen._replace(mode=mine.mode, uid=mine.uid, gid=mine.gid)
        successor = self._ours[ino]
        if ours != seen and stat.S_IFMT(successor.mode) == stat.S_IFMT(seen.mode):
            merged = _with_their_fields(ours, seen, successor)
            self._ours.put_inode(ino, successor._replace(mode=merged.mode, uid=merged.uid, gid=merged.gid))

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


def _with_their_fields(mine: Inode, old: Inode, new: Inode) -> Inode:
    """Field by field; where both sides changed one, the later commit has it."""
    return mine._replace(
        mode=mine.mode if new.mode == old.mode else stat.S_IFMT(mine.mode) | stat.S_IMODE(new.mode),
        uid=mine.uid if new.uid == old.uid else new.uid,
        gid=mine.gid if new.gid == old.gid else new.gid,
        atime_ns=mine.atime_ns if new.atime_ns == old.atime_ns else new.atime_ns,
        mtime_ns=mine.mtime_ns if new.mtime_ns == old.mtime_ns else new.mtime_ns,
        ctime_ns=max(mine.ctime_ns, new.ctime_ns),
        content=mine.content if new.content == old.content else new.content,
    )
