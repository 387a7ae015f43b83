"""Reads and changes one tree in the volume's terms: inodes, entries, xattrs, lineages and conflicts."""

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from oceanfs.blocks.names import Ref
from oceanfs.btree.draft import Draft
from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Tree
from oceanfs.encoding.records import decode, encode
from oceanfs.volume.conflict import ConflictRecord
from oceanfs.volume.inode import ROOT, Ino, Inode, Link, is_entry_name
from oceanfs.volume.keys import PREFIX_BYTES, VOLUME, KeyKind, ino_in, key_for, link_in, prefix_for

T = TypeVar("T")
MAX_INLINE_XATTR_BYTES = 256

_PRESENT = Value(b"")
_INODE, _LINK, _XATTR, _ENTRY, _HEIR = (int(KeyKind[name]) for name in ("INODE", "LINK", "XATTR", "ENTRY", "HEIR"))
"""These are plain ints, since looking up an enum's member costs as much as packing the key."""
_from_value = Inode.from_value


class Records:
    """A draft of one tree. It keeps entries, back-links and counts in step, and checks nothing else."""

    __slots__ = ("draft", "node_store")

    def __init__(self, tree: Tree) -> None:
        self.draft, self.node_store = Draft(tree), tree.node_store

    def inode(self, ino: Ino) -> Inode | None:
        value = self.draft.get(prefix_for(ino, _INODE))
        return None if value is None else _from_value(value)

    def __getitem__(self, ino: Ino) -> Inode:
        value = self.draft.get(prefix_for(ino, _INODE))
        if value is None:
            raise KeyError(f"inode {ino} is named but does not exist")
        return _from_value(value)

    def __contains__(self, ino: Ino) -> bool:
        return self.draft.get(prefix_for(ino, _INODE)) is not None

    def put_inode(self, ino: Ino, inode: Inode) -> None:
        self.draft.set(prefix_for(ino, _INODE), inode.to_value())

    def copy_inode(self, ino: Ino, source: "Records", source_ino: Ino) -> None:
        """Makes `ino`, with no names, no children and no lineage, like an inode of `source`."""
        inode = source[source_ino]
        if inode.links or inode.children or inode.subdirectories or inode.lineage:
            inode = inode._replace(links=0, children=0, subdirectories=0, lineage=0)
        self.put_inode(ino, inode)
        for key, value in list(source.draft.scan(prefix_for(source_ino, _XATTR), prefix_for(source_ino, _XATTR + 1))):
            self.draft.set(prefix_for(ino, _XATTR) + key[PREFIX_BYTES:], value)

    def adopt(self, ino: Ino, source: "Records") -> None:
        """Copies an inode under its own number, and continues its lineage unless another file here does."""
        self.copy_inode(ino, source, ino)
        lineage = source.lineage_of(ino)
        if lineage != ino and self.current_of(lineage) is None:
            self.continue_lineage(ino, lineage)

    def remove(self, ino: Ino, link: Link, now_ns: int | None = None) -> None:
        """Takes a name away, and with the last name the inode."""
        self.unlink(ino, link, now_ns)
        if not self[ino].links:
            self.erase(ino)

    def erase(self, ino: Ino) -> None:
        """Removes an inode that has no names and no children left."""
        self._leave_lineage(ino)
        for key, _ in list(self.draft.scan(prefix_for(ino, _INODE), prefix_for(ino, _ENTRY))):
            if key[PREFIX_BYTES - 1] == KeyKind.CONFLICT:
                self.set_conflict(ino, None)
            self.draft.set(key, None)

    def scan(self, ino: Ino, kind: KeyKind, start: bytes = b"") -> Iterator[tuple[bytes, Value]]:
        for key, value in self.draft.scan(key_for(ino, kind, start), key_for(ino, kind + 1)):
            yield key[PREFIX_BYTES:], value

    def entry(self, parent: Ino, name: bytes) -> Ino | None:
        value = self.draft.get(prefix_for(parent, _ENTRY) + name)
        return None if value is None else ino_in(value.data)

    def entries(self, parent: Ino, after: bytes = b"") -> Iterator[tuple[bytes, Ino]]:
        for name, value in self.scan(parent, KeyKind.ENTRY, after + b"\0"):
            if is_entry_name(name):
                yield name, ino_in(value.data)

    def links(self, ino: Ino) -> list[Link]:
        return [link_in(suffix) for suffix, _ in self.scan(ino, KeyKind.LINK) if is_entry_name(suffix[8:])]

    def has_link(self, ino: Ino, link: Link) -> bool:
        return self.draft.get(prefix_for(ino, _LINK) + link.parent.to_bytes(8) + link.name) is not None

    def first_link(self, ino: Ino) -> Link | None:
        return next((link_in(suffix) for suffix, _ in self.scan(ino, KeyKind.LINK) if is_entry_name(suffix[8:])), None)

    def link(self, ino: Ino, link: Link, now_ns: int | None = None) -> None:
        self._relink(ino, link, +1, now_ns)

    def unlink(self, ino: Ino, link: Link, now_ns: int | None = None) -> None:
        self._relink(ino, link, -1, now_ns)

    def find(self, path: bytes, top: Ino = ROOT) -> Ino | None:
        """Returns the inode at a path from `top`. It follows no symlinks."""
        ino: Ino | None = top
        for name in path.split(b"/"):
            if name and ino is not None:
                ino = self.entry(ino, name)
        return ino

    def path_of(self, ino: Ino) -> bytes:
        return b"/".join(link.name for link in reversed(list(self.ancestry(ino))))

    def path_at(self, link: Link) -> bytes:
        return (self.path_of(link.parent) + b"/" + link.name).lstrip(b"/")

    def subtree(self, top: Ino, top_link: Link) -> Iterator[tuple[Ino, Link]]:
        """Yields an entry and all that is below it, each directory before what is in it."""
        queue = [(top, top_link)]
        for ino, link in queue:
            yield ino, link
            queue += [(child, Link(ino, name)) for name, child in self.entries(ino)]

    def ancestry(self, ino: Ino) -> Iterator[Link]:
        """Yields the inode's first link, then its parent's, up to the root or to a directory that has none."""
        seen = {ino}
        while (link := self.first_link(ino)) is not None and link.parent not in seen:
            yield link
            seen.add(ino := link.parent)

    def xattr(self, ino: Ino, name: bytes) -> bytes | None:
        value = self.draft.get(prefix_for(ino, _XATTR) + name)
        if value is None:
            return None
        return self.node_store.keyed_store.read(value.ref) if value.ref else value.data

    def xattr_names(self, ino: Ino) -> list[bytes]:
        return [name for name, _ in self.scan(ino, KeyKind.XATTR)]

    def xattr_refs(self, ino: Ino) -> list[Ref]:
        return [value.ref for _, value in self.scan(ino, KeyKind.XATTR) if value.ref]

    def set_xattr(self, ino: Ino, name: bytes, data: bytes | None) -> None:
        if data is not None and len(data) > MAX_INLINE_XATTR_BYTES:
            value: Value | None = Value(b"", self.node_store.keyed_store.write(data))
        else:
            value = None if data is None else Value(data)
        self.draft.set(key_for(ino, KeyKind.XATTR, name), value)

    def resolve(self, ino: Ino) -> Ino:
        """Returns the inode that a merge folded `ino` into, if that one still exists, and otherwise `ino`."""
        current, seen = ino, {ino}
        while current not in self:
            alias = self.draft.get(key_for(current, KeyKind.ALIAS))
            if alias is None or (current := ino_in(alias.data)) in seen:
                return ino
            seen.add(current)
            current = self.heir(current) or current
        return current

    def heir(self, lineage: Ino) -> Ino | None:
        """Returns the inode of a file's latest save, given its first inode, or None if it was never saved over."""
        value = self.draft.get(prefix_for(lineage, _HEIR))
        return None if value is None else ino_in(value.data)

    def current_of(self, lineage: Ino) -> Ino | None:
        """Returns the inode that stands for a file now, however often editors have replaced it."""
        ino = self.heir(lineage) or self.resolve(lineage)
        return ino if ino in self else None

    def lineage_of(self, ino: Ino) -> Ino:
        lineage = Ino(self[ino].lineage)
        return lineage if lineage and self.heir(lineage) == ino else ino

    def is_superseded(self, ino: Ino) -> bool:
        """Whether the file was saved over and yet remains, as an editor's backup does."""
        lineage = Ino(self[ino].lineage)
        return self.heir(lineage) != ino if lineage else self.heir(ino) is not None

    def continue_lineage(self, ino: Ino, lineage: Ino) -> None:
        self._leave_lineage(ino)
        self.put_inode(ino, self[ino]._replace(lineage=lineage))
        self.draft.set(key_for(lineage, KeyKind.HEIR), Value(ino.to_bytes(8)))

    def fold(self, ino: Ino, into: Ino) -> None:
        """Erases an inode, and leaves an alias by which later updates to it find `into`."""
        self.erase(ino)
        self.draft.set(key_for(ino, KeyKind.ALIAS), Value(into.to_bytes(8)))

    def conflict(self, ino: Ino) -> ConflictRecord | None:
        value = self.draft.get(key_for(ino, KeyKind.CONFLICT))
        return None if value is None else decode(ConflictRecord, value.data)

    def set_conflict(self, ino: Ino, conflict: ConflictRecord | None) -> None:
        for record, value in ((self.conflict(ino), None), (conflict, _PRESENT)):
            if record is not None:
                self.draft.set(key_for(VOLUME, KeyKind.COPY, record.original.to_bytes(8) + ino.to_bytes(8)), value)
        self.draft.set(key_for(ino, KeyKind.CONFLICT), None if conflict is None else Value(encode(conflict)))
        if conflict is None:
            self.set_base(ino, None)

    def base(self, ino: Ino) -> Inode | None:
        value = self.draft.get(key_for(ino, KeyKind.BASE))
        return None if value is None else Inode.from_value(value)

    def set_base(self, ino: Ino, base: Inode | None) -> None:
        self.draft.set(key_for(ino, KeyKind.BASE), None if base is None else base.to_value())

    def copy_conflict(self, ino: Ino, source: "Records", source_ino: Ino) -> None:
        conflict, base = source.conflict(source_ino), source.base(source_ino)
        self.set_conflict(ino, conflict)
        self.set_base(ino, base)

    def copies_of(self, original: Ino) -> list[Ino]:
        start, stop = (key_for(VOLUME, KeyKind.COPY, number.to_bytes(8)) for number in (original, original + 1))
        copies = [ino_in(key[-8:]) for key, _ in self.draft.scan(start, stop)]
        return [copy for copy in copies if copy != original and not self[copy].is_directory]

    def edited_inodes(self) -> set[Ino]:
        return {ino_in(key) for key in self.draft.edited} - {VOLUME}

    def conflicted(self) -> list[Ino]:
        return [ino_in(suffix[8:]) for suffix, _ in self.scan(VOLUME, KeyKind.COPY)]

    def _leave_lineage(self, ino: Ino) -> None:
        inode = self.inode(ino)
        if inode is not None and inode.lineage and self.heir(Ino(inode.lineage)) == ino:
            self.draft.set(key_for(inode.lineage, KeyKind.HEIR), None)

    def _relink(self, ino: Ino, link: Link, step: int, now_ns: int | None) -> None:
        (above, name), draft = link, self.draft
        child, parent = self[ino], self[above]
        draft.set(prefix_for(above, _ENTRY) + name, Value(ino.to_bytes(8)) if step > 0 else None)
        draft.set(prefix_for(ino, _LINK) + above.to_bytes(8) + name, _PRESENT if step > 0 else None)
        counts = child.links + step, child.children, child.subdirectories
        self.put_inode(ino, child.with_counts(child.mtime_ns, now_ns or child.ctime_ns, *counts))
        counts = parent.links, parent.children + step, parent.subdirectories + step * child.is_directory
        self.put_inode(above, parent.with_counts(now_ns or parent.mtime_ns, now_ns or parent.ctime_ns, *counts))


class Inherited(Generic[T]):
    """A value that a directory has of its `own`, or else derives from its parent's and its name. It is memoised."""

    def __init__(self, records: Records, own: Callable[[Ino], T | None], below: Callable[[T, bytes], T | None]) -> None:
        self.records, self._own, self._below = records, own, below
        self._known: dict[Ino, T | None] = {}

    def of(self, directory: Ino) -> T | None:
        """Remembers nothing of a climb that meets an absent block, so it can be run again. A cycle gives None."""
        climbed: dict[Ino, bytes] = {}
        while directory not in self._known and directory not in climbed:
            if (own := self._own(directory)) is None and (link := self.records.first_link(directory)) is not None:
                climbed[directory], directory = link.name, link.parent
            else:
                self._known[directory] = own
        value = self._known.get(directory)
        for ino, name in reversed(climbed.items()):
            value = self._known[ino] = None if value is None else self._below(value, name)
        return value


class KnownPaths:
    """The paths in a tree that does not change. Asking for many costs one step for each directory, at any depth."""

    def __init__(self, records: Records) -> None:
        self._directories = Inherited(records, lambda ino: None if records.first_link(ino) else b"", _joined)

    def at(self, link: Link) -> bytes:
        return _joined(self._directories.of(link.parent) or b"", link.name)


def nearest_above(records: Records, is_wanted: Callable[[Ino], bool]) -> Inherited[Ino]:
    """For each inode of a tree that does not change, finds the nearest wanted one at or above it."""
    return Inherited(records, lambda ino: ino if is_wanted(ino) else None, lambda found, _: found)


def _joined(directory: bytes, name: bytes) -> bytes:
    return directory + b"/" + name if directory else name
