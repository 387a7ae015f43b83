"""Changes as a person reads them: by path."""

import enum
from collections.abc import Iterator
from dataclasses import dataclass

from oceanfs.btree.tree import Tree
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Ino, Inode, Link
from oceanfs.volume.records import Records


class Verb(enum.StrEnum):
    ADDED = "added"
    REMOVED = "removed"
    MODIFIED = "modified"
    RENAMED = "renamed"
    ATTRIBUTES = "attributes"


@dataclass(frozen=True, slots=True)
class PathChange:
    verb: Verb
    ino: Ino
    path: bytes
    old_path: bytes | None = None
    merged: str | None = None
    """How its new content was merged, if it was."""

    def touches(self, path: bytes) -> bool:
        """Whether it is at or below `path`, or moved a directory above it."""
        mine = [self.path] if self.old_path is None else [self.path, self.old_path]
        moved_above = self.old_path is not None and any(path.startswith(each + b"/") for each in mine)
        return not path or moved_above or any(each == path or each.startswith(path + b"/") for each in mine)


class Describer:
    def __init__(self, old: Tree, new: Tree) -> None:
        self._old, self._new = Records(old), Records(new)
        self._directories: dict[tuple[Records, Ino], bytes] = {}

    def describe(self, changes: list[InodeChange]) -> list[PathChange]:
        return [described for change in changes for described in self._describe(change)]

    def _describe(self, change: InodeChange) -> Iterator[PathChange]:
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
            how = change.new.merged.partition(b" ")[0].decode(errors="replace") if change.content_changed else ""
            for path in [self._path(new, link) for link in new.links(ino)] or [b""]:
                yield PathChange(verb, ino, path, merged=how or None)

    def _was_saved_over(self, link: Link) -> bool:
        """A new file took the name of one that is gone, which is how editors modify."""
        was, now = self._old.entry(*link), self._new.entry(*link)
        if was is None or now is None or was in self._new or now in self._old:
            return False
        return not self._old[was].is_directory and not self._new[now].is_directory

    def _path(self, records: Records, link: Link) -> bytes:
        if (records, link.parent) not in self._directories:
            self._directories[records, link.parent] = records.path_of(link.parent)
        directory = self._directories[records, link.parent]
        return directory + b"/" + link.name if directory else link.name


def _attributes(inode: Inode) -> tuple[int, ...]:
    """A directory's time moves with its entries, which are reported themselves."""
    return inode.mode, inode.uid, inode.gid, 0 if inode.is_directory else inode.mtime_ns
