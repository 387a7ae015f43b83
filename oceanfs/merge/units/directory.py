"""Reads a tree by path, as programs do, which know their files by name whatever inodes those have."""

from collections.abc import Iterator
from dataclasses import dataclass

from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Content, Ino, Inode, Link
from oceanfs.volume.records import Records


def joined(directory: bytes, path: bytes) -> bytes:
    return directory + b"/" + path if directory and path else directory or path


def parents_of(path: bytes) -> Iterator[bytes]:
    """Yields the directories above a path, the nearest first, and not the top itself."""
    while path := path.rpartition(b"/")[0]:
        yield path


@dataclass(frozen=True, slots=True)
class Directory:
    """One directory of one tree. Its `top` is None if the tree lacks it, and it then reads as empty."""

    records: Records
    top: Ino | None

    def ino(self, path: bytes) -> Ino | None:
        return None if self.top is None else self.records.find(path, self.top)

    def link(self, path: bytes) -> Link | None:
        """Returns the link at a path, or None if nothing has that path."""
        above, _, name = path.rpartition(b"/")
        parent = self.ino(above)
        return None if parent is None or self.records.entry(parent, name) is None else Link(parent, name)

    def has_directory(self, path: bytes) -> bool:
        return (ino := self.ino(path)) is not None and self.records[ino].is_directory

    def at(self, path: bytes) -> "Directory":
        return Directory(self.records, self.ino(path) if self.has_directory(path) else None)

    def file(self, path: bytes) -> Inode | None:
        """Returns the inode at a path, unless it is a directory."""
        ino = self.ino(path)
        return None if ino is None or (inode := self.records[ino]).is_directory else inode

    def content(self, path: bytes) -> Content | None:
        return None if (inode := self.file(path)) is None else inode.content

    def read(self, path: bytes, max_bytes: int) -> bytes:
        """Reads the start of a file. One that is absent reads as empty."""
        return read_content(self.records.node_store, self.content(path) or Content(), 0, max_bytes)

    def names(self, path: bytes = b"") -> list[bytes]:
        return [] if (ino := self.ino(path)) is None else [name for name, _ in self.records.entries(ino)]

    def walk(self, path: bytes = b"") -> Iterator[tuple[bytes, Inode]]:
        """Yields all that is below a path, each directory before what is in it."""
        queue = [] if (start := self.ino(path)) is None else [(path, start)]
        while queue:
            above, parent = queue.pop()
            for name, ino in list(self.records.entries(parent)):
                yield joined(above, name), (inode := self.records[ino])
                if inode.is_directory:
                    queue.append((joined(above, name), ino))

    def contents(self, path: bytes = b"") -> dict[bytes, Content]:
        """Returns the content of each file below a path."""
        return {each: inode.content for each, inode in self.walk(path) if not inode.is_directory}

    def path_to(self, ino: Ino) -> bytes | None:
        """Returns an inode's path, or None if it is not below this directory."""
        names: list[bytes] = []
        for link in self.records.ancestry(ino):
            names.append(link.name)
            if link.parent == self.top:
                return b"/".join(reversed(names))
        return None
