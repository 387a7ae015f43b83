"""The three trees that make up what a device shows, read as one.

shared   the volume
local    ignored paths. An entry here may be in a shared directory, for which it then holds a stub with the counts.
orphans  inodes that are in use and have no name, or none any more. In memory only, so a crash frees them.
"""

import errno
import heapq
import stat
from collections.abc import Callable, Iterator

from oceanfs.blocks.names import Ref
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.volume.acl import has_access_acl
from oceanfs.volume.inode import LOCAL_BIT, ROOT, FsError, Ino, Inode, Link
from oceanfs.volume.records import Records
from oceanfs.volume.retried_calls import RetriedCalls

ORIGINAL_NAME = b"oceanfs.home"
"""A hidden xattr of a local directory that stands for a deleted shared one. It holds that directory's name."""


def is_local(ino: Ino) -> bool:
    return bool(ino & LOCAL_BIT)


class Layers:
    """The shared, local and orphan trees, overlaid."""

    def __init__(self, shared: Tree, local: Tree, on_change: Callable[[], None] = lambda: None) -> None:
        self.shared, self.local, self.orphans = Records(shared), Records(local), Records(Tree(shared.node_store))
        self._on_change = on_change
        self.retried_calls = RetriedCalls()
        self.whiteouts: dict[Link, Ino] = {}
        """The shared entries that are not shown for the moment; see `vacated_names.py`."""

    def change(self) -> "_Change":
        """Returns a scope whose changes are all undone if it raises, so that it can be run again after a fetch."""
        return _Change(self, self._on_change)

    def refs(self) -> list[Ref]:
        """Lists every block that the three trees refer to directly."""
        return [ref for records in (self.shared, self.local, self.orphans) for ref in records.draft.refs()]

    def copy(self, node_store: NodeStore) -> "Layers":
        """Returns the files as they are now, unaffected by later changes."""
        shared, local = (Tree(node_store, records.draft.base.root) for records in (self.shared, self.local))
        copy = Layers(shared, local)
        for source, target in ((self.shared, copy.shared), (self.local, copy.local), (self.orphans, copy.orphans)):
            for key, value in source.draft.edits():
                target.draft.set(key, value)
        copy.whiteouts = dict(self.whiteouts)
        return copy

    def tree_of(self, ino: Ino) -> Records:
        if self.is_orphan(ino):
            return self.orphans
        return self.local if ino & LOCAL_BIT else self.shared

    def is_orphan(self, ino: Ino) -> bool:
        return bool(self.orphans.draft.edited) and ino in self.orphans

    def inode(self, ino: Ino) -> Inode:
        """Returns an inode as stored. If it is gone, ESTALE makes the kernel look the name up again."""
        is_plain = not (self.orphans.draft.edited or ino & LOCAL_BIT)
        inode = (self.shared if is_plain else self.tree_of(ino)).inode(ino)
        if inode is None:
            self.retried_calls.expect()
            raise FsError(errno.ESTALE)
        return inode

    def stub(self, ino: Ino) -> Inode | None:
        """Returns the local tree's stand-in for a shared directory, if that has local entries."""
        return self.local.inode(ino) if self.has_local and not is_local(ino) else None

    def with_local_children(self, ino: Ino, directory: Inode) -> Inode:
        stub = self.stub(ino)
        if stub is None:
            return directory
        return directory._replace(
            children=directory.children + stub.children,
            subdirectories=directory.subdirectories + stub.subdirectories,
            mtime_ns=max(directory.mtime_ns, stub.mtime_ns),
            ctime_ns=max(directory.ctime_ns, stub.ctime_ns),
        )

    def lookup(self, parent: Ino, name: bytes) -> Ino | None:
        found = self.local.entry(parent, name) if self.has_local else None
        found = found or self.shared.entry(parent, name)
        return None if self.whiteouts and self.whiteouts.get(Link(parent, name)) == found else found

    def occupant(self, parent: Ino, name: bytes) -> Ino | None:
        """Returns the inode that has a name, even if a whiteout hides it."""
        return self.local.entry(parent, name) or self.shared.entry(parent, name)

    def find(self, path: bytes, top: Ino = ROOT) -> Ino | None:
        ino: Ino | None = top
        for name in filter(None, path.split(b"/")):
            ino = ino and self.lookup(ino, name)
        return ino

    def is_only_local(self, path: bytes) -> bool:
        ino = self.find(path) if self.has_local else None
        return ino is not None and is_local(ino) and self.shared.find(path) is None

    def entries(self, parent: Ino, after: bytes = b"") -> Iterator[tuple[bytes, Ino]]:
        """Yields a directory's entries in order of name. A local entry shadows a shared one of the same name."""
        if not (self.has_local or self.whiteouts):
            yield from self.shared.entries(parent, after)
            return
        layers = self.local.entries(parent, after), self.shared.entries(parent, after)
        for name, ino in heapq.merge(*layers, key=lambda entry: entry[0]):
            if name != after and not (self.whiteouts and self.whiteouts.get(Link(parent, name)) == ino):
                yield name, ino
            after = name

    def ancestry(self, ino: Ino) -> Iterator[Link]:
        if is_local(ino):
            for link in self.local.ancestry(ino):
                yield link
                ino = link.parent
        yield from self.shared.ancestry(ino)

    def path_of(self, link: Link) -> bytes:
        return b"/".join(step.name for step in reversed([link, *self.ancestry(link.parent)]))

    def link(self, ino: Ino, link: Link, now_ns: int | None) -> None:
        home = self.tree_of(ino)
        if home is self.local:
            self.make_stub(link.parent)
        home.link(ino, link, now_ns)

    def make_stub(self, directory: Ino) -> None:
        if directory not in self.local:
            inode = self.inode(directory)._replace(links=0, children=0, subdirectories=0)
            if has_access_acl(self.shared, directory):  # A directory that is put aside gets this mode, and no ACL.
                inode = inode._replace(mode=inode.mode & ~(stat.S_IRWXG | stat.S_IRWXO))
            self.local.put_inode(directory, inode)

    def erase(self, ino: Ino, home: Records) -> None:
        home.erase(ino)
        if self.stub(ino) is not None:
            self.local.erase(ino)

    @property
    def has_local(self) -> bool:
        return bool(self.local.draft.base.root or self.local.draft.edited)


class _Change:
    __slots__ = ("_drafts", "_marks", "_on_change")

    def __init__(self, layers: Layers, on_change: Callable[[], None]) -> None:
        self._drafts = shared, local, orphans = layers.shared.draft, layers.local.draft, layers.orphans.draft
        self._marks = len(shared.undo), len(local.undo), len(orphans.undo)
        self._on_change = on_change

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self._on_change()
        else:
            for draft, mark in zip(self._drafts, self._marks, strict=True):
                draft.roll_back(mark)
