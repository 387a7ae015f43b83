"""Reverses one past change on the present tree, and keeps all that was done since.

The change took `old` to `new`. Each thing that it changed, such as a name, a content or a mode, goes back if it is
still as the change left it. If it was changed again, that is an obstacle, and the result must not be used. What was
deleted since stays deleted.
"""

from collections.abc import Callable
from functools import partial

from oceanfs.btree.nodes import Value
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.companions import SUFFIXES, beside
from oceanfs.volume.inode import ROOT, Content, Ino, Inode, Link
from oceanfs.volume.keys import KeyKind, key_for
from oceanfs.volume.records import Records, nearest_above
from oceanfs.volume.units.directory_database import is_whole_database
from oceanfs.volume.units.repository import is_git_directory

_ATTRIBUTES = "mode", "uid", "gid"


class Reversal:
    """First `check` is given all the changes, and then each of `passes` is given all those that it returned.

    Any of these can be run again after a fetch, once the draft is rolled back.
    """

    def __init__(self, old: Records, new: Records, result: Records, now_ns: int) -> None:
        self._old, self._new, self._result, self._now_ns = old, new, result, now_ns
        self._present = Records(result.draft.base)
        self._unit_in = {each: nearest_above(each, partial(_is_unit, each)) for each in (old, new, self._present)}
        self.obstacles: set[bytes] = set()
        """The paths of the later work that stands in the way."""
        self.units: set[Ino] = set()
        """The repositories and database directories that the change was in. Each goes back whole, or not at all."""
        self.passes: list[Callable[[InodeChange], None]] = [self._detach, self._revert, self._attach, self._finish]

    def check(self, changes: list[InodeChange]) -> list[InodeChange]:
        """Notes the obstacles, and returns the changes that are still to be reversed."""
        return [change for change in changes if self._is_due(change)]

    def check_later(self, changes: list[InodeChange]) -> None:
        """Is given the changes from `new` to the present, and notes those that are in one of the `units`."""
        for change in filter(_is_substantial, changes):
            for records in (self._new, self._present):
                for link in records.links(change.ino):
                    if self._unit_in[records].of(link.parent) in self.units:
                        self.obstacles.add(records.path_at(link))

    def _is_due(self, change: InodeChange) -> bool:
        present, ino = self._present, change.ino
        mine = present.inode(ino)
        if not _is_substantial(change):
            return mine is not None
        for records in (self._old, self._new):
            for link in records.links(ino):
                self.units.update(filter(None, [self._unit_in[records].of(link.parent)]))
                self._check_database(link)
        if change.new is None:
            return self._is_due_back(change, mine)
        heir = None if self._new.is_superseded(ino) else present.current_of(self._new.lineage_of(ino))
        if heir not in (None, ino) or (mine is not None and self._was_changed_again(change, change.new, mine)):
            self.obstacles.add(present.path_of(heir or ino))
        return mine is not None

    def _is_due_back(self, change: InodeChange, mine: Inode | None) -> bool:
        """Judges an inode that the change deleted."""
        assert change.old is not None
        if mine is not None:
            if mine.content != change.old.content or not all(self._has(change.ino, each) for each in change.unlinked):
                self.obstacles.add(self._present.path_of(change.ino))
            return False
        return change.old.is_directory or not all(map(self._was_deleted_since, change.unlinked))

    def _was_deleted_since(self, link: Link) -> bool:
        """Whether the file that the change put under this name is gone, and nothing has taken its place."""
        successor = self._new.entry(*link)
        return successor is not None and successor not in self._present and not self._present.entry(*self._here(link))

    def _was_changed_again(self, change: InodeChange, new: Inode, mine: Inode) -> bool:
        ino, old = change.ino, change.old
        if old is None:
            names = [self._here(link) for link in change.linked]
            is_alike = all(getattr(mine, name) == getattr(new, name) for name in (*_ATTRIBUTES, "content"))
            is_in_place = set(self._present.links(ino)) <= set(names)
            return not (is_alike and is_in_place and _xattrs(self._present, ino) == _xattrs(self._new, ino))
        facts = [[getattr(each, name) for each in (old, new, mine)] for name in (*_ATTRIBUTES, "content")]
        for name in change.xattrs:
            facts.append([_xattrs(each, ino).get(name) for each in (self._old, self._new, self._present)])
        is_moved = not any(all(self._has(ino, link) for link in links) for links in (change.linked, change.unlinked))
        return is_moved or any(was != became and now not in (was, became) for was, became, now in facts)

    def _check_database(self, link: Link) -> None:
        """A SQLite database and its log make sense only together, so a later write to either is an obstacle."""
        suffix = next(filter(link.name.endswith, SUFFIXES), b"")
        main = Link(link.parent, link.name.removesuffix(suffix))
        was, became = _database_at(self._old, main), _database_at(self._new, main)
        now = _database_at(self._present, self._here(main))
        if any(suffix in each for each in (was, became, now) for suffix in SUFFIXES) and now not in (was, became, {}):
            self.obstacles.add(self._present.path_at(self._here(main)))

    def _detach(self, change: InodeChange) -> None:
        for link in change.linked:
            if self._has(change.ino, link):
                self._result.unlink(change.ino, self._here(link))

    def _revert(self, change: InodeChange) -> None:
        result, ino, old, new = self._result, change.ino, change.old, change.new
        if old is None:
            self.obstacles.update(self._present.path_of(child) for _, child in result.entries(ino))
            if not result[ino].children and not result[ino].links:
                result.erase(ino)
            return
        if new is None:
            result.copy_inode(ino, self._old, ino)
            result.put_inode(ino, result[ino]._replace(lineage=old.lineage, ctime_ns=self._now_ns))
        else:
            self._revert_in_place(change, old, new)
        if change.conflict_changed and result.conflict(ino) == self._new.conflict(ino):
            result.copy_conflict(ino, self._old, ino)
            if not change.unlinked:
                result.set_base(ino, None)  # or a merge of this reversal could join two sides that were both kept

    def _revert_in_place(self, change: InodeChange, old: Inode, new: Inode) -> None:
        result, ino = self._result, change.ino
        inode = mine = result[ino]
        for name in (*_ATTRIBUTES, "lineage", "mtime_ns"):
            if getattr(mine, name) == getattr(new, name):
                inode = inode._replace(**{name: getattr(old, name)})
        if change.content_changed:
            inode = inode.with_content_of(old)._replace(mtime_ns=old.mtime_ns)
        if inode != mine or change.xattrs or change.linked or change.unlinked:
            result.put_inode(ino, inode._replace(ctime_ns=self._now_ns))
        for key in (key_for(ino, KeyKind.XATTR, name) for name in change.xattrs):
            result.draft.set(key, self._old.draft.get(key))

    def _attach(self, change: InodeChange) -> None:
        result, ino = self._result, change.ino
        for link in change.unlinked:
            here = Link(result.resolve(link.parent), link.name)
            if here.parent not in result:
                self.obstacles.add(self._old.path_of(link.parent))
            elif (occupant := result.entry(*here)) is None:
                result.link(ino, here)
            elif occupant != ino:
                self.obstacles.add(self._present.path_of(occupant))

    def _finish(self, change: InodeChange) -> None:
        """Gives a file's lineage its former heir, and checks that later work has not left the inode out of reach."""
        result, ino = self._result, change.ino
        for lineage in {Ino(each.lineage) for each in (change.old, change.new) if each is not None and each.lineage}:
            if self._present.heir(lineage) == self._new.heir(lineage):
                heir = self._old.heir(lineage)
                is_there = heir is not None and heir in result and result[heir].lineage == lineage
                key = key_for(lineage, KeyKind.HEIR)
                result.draft.set(key, self._old.draft.get(key) if is_there else None)
        if self.obstacles or change.old is None or not (change.linked or change.unlinked):
            return
        if all(link.parent != ROOT for link in result.ancestry(ino)):  # It is in a cycle, or has lost its last name.
            self.obstacles.add((self._present if ino in self._present else self._old).path_of(ino))

    def _here(self, link: Link) -> Link:
        return Link(self._present.resolve(link.parent), link.name)

    def _has(self, ino: Ino, link: Link) -> bool:
        return self._present.entry(*self._here(link)) == ino


def _is_substantial(change: InodeChange) -> bool:
    """Whether more than an inode's times and counts changed."""
    if change.content_changed or change.linked or change.unlinked or change.xattrs or change.conflict_changed:
        return True
    return any(getattr(change.old, name) != getattr(change.new, name) for name in _ATTRIBUTES)


def _is_unit(records: Records, directory: Ino) -> bool:
    return is_git_directory(records, directory) or is_whole_database(records, directory)


def _xattrs(records: Records, ino: Ino) -> dict[bytes, Value]:
    return dict(records.scan(ino, KeyKind.XATTR))


def _database_at(records: Records, main: Link) -> dict[bytes, Content]:
    """Returns the contents at a name and at those of its companions, by suffix. Even a reader makes empty ones."""
    members = {suffix: records.entry(*beside(main, suffix)) for suffix in (b"", *SUFFIXES)}
    return {suffix: records[ino].content for suffix, ino in members.items() if ino and records[ino].content.size_bytes}
