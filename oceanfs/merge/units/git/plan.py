"""Collects the changes that a merge is to make in git's own directory. None is made until all of them are known."""

from collections.abc import Iterable, Iterator
from functools import cached_property

from oceanfs.merge.contents import write_content
from oceanfs.merge.units.editing import PathEditor
from oceanfs.merge.units.git.objects import Objects
from oceanfs.merge.units.git.state import GitState
from oceanfs.volume.inode import Inode


class Plan:
    """The changes to make to `mine`. `was` and `other` are the writer's states, before and after its update."""

    def __init__(self, was: GitState, mine: GitState, other: GitState, now_ns: int) -> None:
        self.was, self.mine, self.other, self.now_ns = was, mine, other, now_ns
        self._mirrored: set[bytes] = set()
        self._others: dict[bytes, Inode | None] = {}

    @cached_property
    def objects(self) -> Objects:
        return Objects([self.other.files, self.mine.files, self.was.files])

    def is_unchanged_here(self, path: bytes) -> bool:
        return self.mine.files.content(path) == self.was.files.content(path)

    def take(self, paths: Iterable[bytes]) -> None:
        """Plans to make these paths as the writer has them, which may be absent."""
        self._mirrored.update(paths)

    def put(self, path: bytes, inode: Inode | None) -> None:
        self._others[path] = inode

    def write(self, path: bytes, data: bytes, mtime_ns: int | None = None) -> None:
        files = self.mine.files
        like = files.file(path) or self.other.files.file(path) or files.file(b"HEAD")
        assert like is not None
        times = self.now_ns, self.now_ns if mtime_ns is None else mtime_ns, self.now_ns
        inode = Inode(0o100000 | like.mode & 0o666, like.uid, like.gid, *times)
        self.put(path, inode._replace(content=write_content(files.records.node_store, data)))

    def apply(self, editor: PathEditor) -> Iterator[None]:
        """Makes the changes. Removals come first, since a ref may take the place of a directory of refs."""
        theirs = self.other.files
        for path in sorted(path for path, inode in self._others.items() if inode is None):
            editor.remove(path)
            editor.prune(path, unless_in=theirs)
        yield from editor.mirror(self._mirrored - self._others.keys(), theirs)
        for path, inode in sorted(self._others.items()):
            if inode is not None:
                editor.remove(path)  # git replaces its files too, so a command that has one open reads on
                editor.put(path, inode, theirs)
            yield
