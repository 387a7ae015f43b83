"""Finds which of our inodes an update means, when editors' saves and earlier merges have renumbered its files."""

from dataclasses import dataclass

from oceanfs.merge.placement import NamePlacer
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.companions import data_of
from oceanfs.volume.conflict import UNLISTED
from oceanfs.volume.inode import ContentMark, Ino, Inode
from oceanfs.volume.keys import KeyKind
from oceanfs.volume.records import Records


@dataclass(slots=True)
class InodeEdit:
    """What an update did to one file or directory. `change.ino` is its number in the update's `before`."""

    change: InodeChange
    becomes: Ino
    """Its number in the update's `after`, which differs after an editor's save."""
    target: Ino | None = None
    """Our inode for the file, if that is already settled."""
    must_copy: bool = False


class InodeMapping:
    """Maps the inodes of an update to ours."""

    def __init__(self, before: Records, ours: Records, theirs: Records, placement: NamePlacer) -> None:
        self._before, self._ours, self._theirs, self._placement = before, ours, theirs, placement
        self._in_saves: set[Ino] = set()

    def as_save(self, change: InodeChange) -> InodeEdit | None:
        """If the change made a new inode replace an old one, returns both as one edit of one file."""
        before, ours, theirs, successor = self._before, self._ours, self._theirs, change.ino
        if change.new is None or not change.new.lineage or theirs.is_superseded(successor):
            return None
        first = before.current_of(Ino(change.new.lineage))
        if first is None or not before[first].is_file or not self._in_saves.isdisjoint((first, successor)):
            return None
        if first == successor or (successor in ours and not self._is_unchanged(successor)):
            return None
        old, new = dict(before.scan(first, KeyKind.XATTR)), dict(theirs.scan(successor, KeyKind.XATTR))
        edit = InodeChange(first, before[first], change.new).with_links(before.links(first), theirs.links(successor))
        edit.xattrs = {name: new.get(name) for name in old | new if old.get(name) != new.get(name)}
        edit.conflict_changed = before.conflict(first) != theirs.conflict(successor)
        target = self.counterpart(edit)
        if target is not None and edit.unlinked and ours.is_superseded(target):
            target = ours.current_of(Ino(change.new.lineage))  # both sides had moved it to one backup name
        if target is None or target == successor or target in self._in_saves or not ours[target].is_file:
            return None
        self._in_saves |= {first, successor, target}
        return InodeEdit(edit, successor, target)

    def counterpart(self, change: InodeChange) -> Ino | None:
        """Returns our inode with the content that the writer saw, or else the one that the file has become."""
        ours, old = self._ours, change.old
        if old is None or old.is_directory:
            return ino if (ino := ours.resolve(change.ino)) in ours else None
        itself = self._itself(change.ino)
        if itself not in (None, change.ino) and change.unlinked and self._gave_way_to(old, itself):
            return None
        is_intact = itself is not None and ours[itself].content == old.content
        if is_intact and not old.marks & ContentMark.UNFINISHED:
            return itself
        copies = [copy for copy in self.copies(change.ino) if ours[copy].content == old.content]
        # Times tell apart two files emptied for saving, and find the copy of a database that is held under its name.
        for copy in copies:
            if (ours[copy].mtime_ns, ours[copy].ctime_ns) == (old.mtime_ns, old.ctime_ns) and self.is_untouched(copy):
                return copy
        # Any other copy that the writer had seen is a file of its own, which it chose not to change.
        if not is_intact and (unseen := [copy for copy in copies if copy not in self._before]):
            return unseen[0]
        return itself or self._successor(change)

    def is_untouched(self, ino: Ino) -> bool:
        """Whether the update leaves a file's data alone. Its writes to a database and to its copy must stay apart."""
        before, theirs = self._before, self._theirs
        return ino not in before or (ino in theirs and data_of(before, ino) == data_of(theirs, ino))

    def copies(self, ino: Ino) -> list[Ino]:
        """Returns our conflict copies of one of the writer's files or, for a backup, the files that stand in for it."""
        ours, lineage, is_backup = self._ours, self._before.lineage_of(ino), self._before.is_superseded(ino)
        originals = {lineage, *(ours.lineage_of(each) for each in [ours.resolve(ino)] if each in ours)}
        conflicts = {copy: ours.conflict(copy) for original in sorted(originals) for copy in ours.copies_of(original)}
        return [copy for copy, each in conflicts.items() if each and (each.copy_name == UNLISTED) == is_backup]

    def _gave_way_to(self, blank: Inode, ino: Ino | None) -> bool:
        """Whether an empty file was folded into a full one, which deleting or renaming it must not affect."""
        return ino is not None and not blank.content.size_bytes and bool(self._ours[ino].content.size_bytes)

    def _itself(self, ino: Ino) -> Ino | None:
        """Returns the same inode on our side, unless it is a backup on one side and the file itself on the other."""
        ours, same = self._ours, self._ours.resolve(ino)
        if same not in ours:
            return None
        heir = None if self._before.is_superseded(ino) else ours.heir(self._before.lineage_of(ino))
        if same != ino and heir not in (None, same):
            return None  # our side saved over it, and that backup was folded into an equal file
        if ours.is_superseded(same) == self._before.is_superseded(ino):
            return same
        is_in_place = any(self._placement.locate(same, link) for link in self._before.links(ino))
        return same if is_in_place else None

    def _successor(self, change: InodeChange) -> Ino | None:
        before, ours, ino = self._before, self._ours, change.ino
        if not before[ino].is_file or before.is_superseded(ino):
            return None
        if (holder := ours.current_of(before.lineage_of(ino))) is not None and ours[holder].is_file:
            return None if self._is_backup_of(ino, holder) else holder
        if change.new is None or change.unlinked:
            return None
        # The writer may have seen a tentative conflict copy, whose content has since won the name after all.
        conflict = before.conflict(ino)
        original = None if conflict is None else ours.current_of(conflict.original)
        if original is not None and ours[original].is_file and ours[original].content == before[ino].content:
            return original if change.content_changed else None
        # Or our side deleted the file and made another, too much later to count as a save.
        link = before.links(ino)[0]
        occupant = ours.entry(ours.resolve(link.parent), link.name)
        return occupant if occupant is not None and occupant not in before and ours[occupant].is_file else None

    def _is_backup_of(self, ino: Ino, successor: Ino) -> bool:
        """Whether the update keeps `ino` as the backup of `successor`, so that they must not be merged."""
        theirs = self._theirs
        return ino in theirs and successor in theirs and theirs.heir(self._before.lineage_of(ino)) == successor != ino

    def _is_unchanged(self, draft: Ino) -> bool:
        """Whether an editor's new file, which came here earlier under a temporary name, is as the writer saw it."""
        seen, mine = self._before.inode(draft), self._ours[draft]
        return seen is not None and (seen.content, seen.links) == (mine.content, mine.links)
