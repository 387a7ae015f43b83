"""Describes changes as a person reads them: by path."""

import enum
from collections.abc import Iterator
from dataclasses import dataclass

from oceanfs.btree.tree import Tree
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Ino, Inode, Link
from oceanfs.volume.merge_log import list_merges, method_shown
from oceanfs.volume.records import KnownPaths, Records


class Verb(enum.StrEnum):
    """What happened to a path."""

    ADDED = "added"
    REMOVED = "removed"
    MODIFIED = "modified"
    RENAMED = "renamed"
    ATTRIBUTES = "attributes"


@dataclass(frozen=True, slots=True)
class PathChange:
    """One change to one path, as `log` and `diff` show it."""

    verb: Verb
    ino: Ino
    path: bytes
    old_path: bytes | None = None
    merged: str | None = None
    """The method by which the new content was merged, if it was."""

    def touches(self, path: bytes) -> bool:
        """Whether the change is at or below `path`, or moved a directory above it."""
        if self.old_path is None:
            return is_within(self.path, path)
        return any(is_within(each, path) or is_within(path, each) for each in (self.path, self.old_path))


def is_within(path: bytes, top: bytes) -> bool:
    return not top or path == top or path.startswith(top + b"/")


def counterpart(here: Records, there: Records, ino: Ino) -> Ino | None:
    """Returns the number that an inode of `here` has in `there`. An editor's save in between changes it."""
    lineage = here.lineage_of(ino)
    other = None if here.is_superseded(ino) else there.heir(lineage) or lineage
    if other is not None and other in there and there.lineage_of(other) == lineage:
        return other
    return ino if ino in there else None


class Describer:
    """Turns the inode changes between two trees into changes by path."""

    def __init__(self, old: Tree, new: Tree) -> None:
        self._old, self._new = Records(old), Records(new)
        self._paths = {records: KnownPaths(records) for records in (self._old, self._new)}

    def describe(self, changes: list[InodeChange]) -> list[PathChange]:
        return [described for change in changes for described in self._describe(change)]

    def _describe(self, change: InodeChange) -> Iterator[PathChange]:
        """Describes an editor's save as one change of one file, and the backup that it leaves as a new file."""
        old, new, ino = self._old, self._new, change.ino
        is_in_place = change.old is not None and change.new is not None and not (change.linked or change.unlinked)
        earlier, later = (None, None) if is_in_place else (self._saved_as(new, old, ino), self._saved_as(old, new, ino))
        if earlier is None and later is None:
            yield from self._of_one_file(change)
            return
        if later is None:
            yield from (PathChange(Verb.REMOVED, ino, self._path(old, link)) for link in old.links(ino))
        if earlier is None:
            yield from (PathChange(Verb.ADDED, ino, self._path(new, link)) for link in new.links(ino))
        else:
            saved = InodeChange(ino, old[earlier], new[ino]).with_links(old.links(earlier), new.links(ino))
            yield from self._of_one_file(saved)

    @staticmethod
    def _saved_as(here: Records, there: Records, ino: Ino) -> Ino | None:
        """Returns the file's number in the other state, if one whole save lies between the two."""
        other = counterpart(here, there, ino) if ino in here else None
        if other is None or other == ino:
            return None
        for each in (ino, other):
            if each in here and each in there:
                is_backup = here.is_superseded(each) or there.is_superseded(each)
                if not is_backup or here.links(each) == there.links(each):
                    return None
        return other

    def _of_one_file(self, change: InodeChange) -> Iterator[PathChange]:
        old, new, ino = self._old, self._new, change.ino
        for was, now in zip(change.unlinked, change.linked, strict=False):
            yield PathChange(Verb.RENAMED, ino, self._path(new, now), self._path(old, was))
        for link in change.unlinked[len(change.linked) :]:
            if not self._was_saved_over(link):
                yield PathChange(Verb.REMOVED, ino, self._path(old, link))
        for link in change.linked[len(change.unlinked) :]:
            verb = Verb.MODIFIED if self._was_saved_over(link) else Verb.ADDED
            yield PathChange(verb, ino, self._path(new, link))
        if change.old is None or change.new is None:
            return
        if change.content_changed or change.xattrs or _attributes(change.old) != _attributes(change.new):
            verb = Verb.MODIFIED if change.content_changed else Verb.ATTRIBUTES
            how = self._how_merged(ino) if change.content_changed and change.new.merged else None
            for path in [self._path(new, link) for link in new.links(ino)] or [b""]:
                yield PathChange(verb, ino, path, merged=how)

    def _how_merged(self, ino: Ino) -> str:
        new, how = self._new, self._new[ino].merged.partition(b" ")[0].decode(errors="replace")
        lineage = new.lineage_of(ino)
        latest = next((merge for merge in list_merges(new) if merge.lineage == lineage), None)
        return method_shown(new, latest) if latest and latest.how == how else how

    def _was_saved_over(self, link: Link) -> bool:
        """Whether a new file took this name from one that is gone, which is how editors modify a file."""
        was, now = self._old.entry(*link), self._new.entry(*link)
        if was is None or now is None or was in self._new or now in self._old:
            return False
        return not self._old[was].is_directory and not self._new[now].is_directory

    def _path(self, records: Records, link: Link) -> bytes:
        return self._paths[records].at(link)


def _attributes(inode: Inode) -> tuple[int, ...]:
    """Returns the attributes worth reporting. A directory's time is not, since it follows its entries."""
    return inode.mode, inode.uid, inode.gid, 0 if inode.is_directory else inode.mtime_ns
