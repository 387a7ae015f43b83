"""Lists the differences between two trees, inode by inode."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby

from oceanfs.btree.diff import Difference, diff
from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Tree
from oceanfs.volume.inode import Ino, Inode, Link, is_entry_name
from oceanfs.volume.keys import VOLUME, KeyKind, ino_in, key_for, link_in, split_key


@dataclass(slots=True)
class InodeChange:
    """How one inode differs between two trees. `old` or `new` is None if that tree lacks it."""

    ino: Ino
    old: Inode | None = None
    new: Inode | None = None
    unlinked: list[Link] = field(default_factory=list)
    linked: list[Link] = field(default_factory=list)
    xattrs: dict[bytes, Value | None] = field(default_factory=dict)
    conflict_changed: bool = False

    @property
    def content_changed(self) -> bool:
        return self.old is None or self.new is None or self.old.content != self.new.content

    def with_links(self, old: list[Link], new: list[Link]) -> "InodeChange":
        """Returns this change as one that takes the inode from the `old` names to the `new`."""
        unlinked, linked = [link for link in old if link not in new], [link for link in new if link not in old]
        return replace(self, unlinked=unlinked, linked=linked)


def inode_changes(old: Tree, new: Tree, first: int = 1) -> Iterator[InodeChange]:
    """Yields changes by inode number, from `first` on. A directory's entries show as links of the inodes they name."""
    return _by_inode(diff(old, new, key_for(first, 0)), new)


def changes_of(old: Tree, new: Tree, inodes: Iterable[Ino]) -> list[InodeChange]:
    """Returns the changes of these inodes alone, without going through a directory's entries."""
    bounds = ((key_for(ino, KeyKind.INODE), key_for(ino, KeyKind.ENTRY)) for ino in inodes)
    return list(_by_inode((each for start, stop in bounds for each in _differences(old, new, start, stop)), new))


def _differences(old: Tree, new: Tree, start: bytes, stop: bytes) -> Iterator[Difference]:
    was, now = dict(old.scan(start, stop)), dict(new.scan(start, stop))
    both = (Difference(key, was.get(key), now.get(key)) for key in sorted(was | now))
    return (each for each in both if each.old != each.new)


def _by_inode(all_differences: Iterable[Difference], new: Tree) -> Iterator[InodeChange]:
    for prefix, differences in groupby(all_differences, lambda difference: difference.key[:8]):
        change = InodeChange(ino_in(prefix))
        for difference in differences:
            _note(change, difference)
        if change.old is None and change.new is None:
            unchanged = new.get(key_for(change.ino, KeyKind.INODE))
            if unchanged is None:
                continue
            change.old = change.new = Inode.from_value(unchanged)
        yield change


def snapshot_changes(old: Tree, new: Tree) -> Iterator[Difference]:
    """Yields the snapshots that differ, each with its name as the key."""
    for difference in diff(old, new, key_for(VOLUME, KeyKind.SNAPSHOT)):
        ino, kind, name = split_key(difference.key)
        if (ino, kind) != (VOLUME, KeyKind.SNAPSHOT):
            return
        yield difference._replace(key=name)


def _note(change: InodeChange, difference: Difference) -> None:
    _, kind, suffix = split_key(difference.key)
    if kind == KeyKind.INODE:
        change.old = None if difference.old is None else Inode.from_value(difference.old)
        change.new = None if difference.new is None else Inode.from_value(difference.new)
    elif kind == KeyKind.LINK and is_entry_name(suffix[8:]):
        (change.unlinked if difference.new is None else change.linked).append(link_in(suffix))
    elif kind == KeyKind.XATTR:
        change.xattrs[suffix] = difference.new
    elif kind in (KeyKind.CONFLICT, KeyKind.BASE):
        change.conflict_changed = True
