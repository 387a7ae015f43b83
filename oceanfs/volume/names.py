"""Making, moving and removing names, with the checks and errors of POSIX.

The kernel makes most of these checks too, but from caches that another device's change may have outdated.
"""

import errno
import stat
from collections.abc import Callable

from oceanfs.volume.files import Files
from oceanfs.volume.ignore import Ignores
from oceanfs.volume.inode import MAX_LINKS, MAX_NAME_BYTES, ROOT, FsError, Ino, Inode, InodeNumbers, Link
from oceanfs.volume.layers import Layers, is_local
from oceanfs.volume.saves import Saves
from oceanfs.volume.units.kinds import stays_local

SNAPSHOTS = b".snapshots"


def check_name(name: bytes) -> None:
    if len(name) > MAX_NAME_BYTES:
        raise FsError(errno.ENAMETOOLONG)
    if name == SNAPSHOTS:
        raise FsError(errno.EEXIST)
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        raise FsError(errno.EINVAL)


class Names:
    def __init__(self, layers: Layers, files: Files, numbers: InodeNumbers) -> None:
        self._layers, self._files, self._numbers = layers, files, numbers
        self._saves = Saves(layers.shared, numbers)
        self.ignores = Ignores()
        self.is_scratch: Callable[[Layers, Link], bool] = stays_local

    def create(self, link: Link, inode: Inode) -> Ino:
        parent = self._vacancy(link)
        if parent.mode & stat.S_ISGID:
            inode = inode._replace(gid=parent.gid, mode=inode.mode | stat.S_ISGID * inode.is_directory)
        ino = self._numbers.take(local=self._stays_local(link, inode))
        with self._layers.change():
            self._layers.home(ino).put_inode(ino, inode)
            self._layers.link(ino, link, inode.ctime_ns)
            self._saves.note_arrival(ino, link, inode.ctime_ns)
        return ino

    def link(self, ino: Ino, link: Link, now_ns: int) -> None:
        self._vacancy(link)
        inode = self._layers.inode(ino)
        if inode.is_directory:
            raise FsError(errno.EPERM)
        if not inode.links:
            raise FsError(errno.ENOENT)
        if inode.links >= MAX_LINKS:
            raise FsError(errno.EMLINK)
        if self._stays_local(link, inode) != is_local(ino):
            raise FsError(errno.EXDEV)
        with self._layers.change():
            self._layers.link(ino, link, now_ns)

    def remove(self, link: Link, now_ns: int, *, directory: bool) -> None:
        ino = self._occupant(link)
        with self._layers.change():
            self._saves.note_departure(ino, link, now_ns)
            self._remove(ino, link, now_ns, directory=directory)
        self._drop_if_erased(ino)

    def rename(self, old: Link, new: Link, now_ns: int, *, replace: bool = True) -> None:
        check_name(new.name)
        ino, target = self._occupant(old), self._layers.lookup(*new)
        if target is not None and not replace:
            raise FsError(errno.EEXIST)
        if target == ino:
            return
        self._check_destination(ino, new)
        if target is not None and self._contains(target, old):
            raise FsError(errno.ENOTEMPTY)
        replaced = []
        with self._layers.change():
            is_save = self._saves.note_rename(ino, self._layers.inode(ino), old, new, now_ns)
            while (target := self._layers.lookup(*new)) is not None:  # a local entry may hide a shared one
                self._remove(target, new, now_ns, directory=self._layers.inode(ino).is_directory)
                replaced.append(target)
            self._layers.home(ino).unlink(ino, old, now_ns)
            moved = self._place(ino, new, now_ns)
            if is_save:
                self._saves.note_arrival(moved.get(ino, ino), new, now_ns)
        self._relocate(moved)
        for target in replaced:
            self._drop_if_erased(target)

    def exchange(self, one: Link, other: Link, now_ns: int) -> None:
        first, second = self._occupant(one), self._occupant(other)
        if first == second:
            return
        self._check_destination(first, other)
        self._check_destination(second, one)
        with self._layers.change():
            self._layers.home(first).unlink(first, one, now_ns)
            self._layers.home(second).unlink(second, other, now_ns)
            moved = self._place(first, other, now_ns) | self._place(second, one, now_ns)
        self._relocate(moved)

    def _occupant(self, link: Link) -> Ino:
        ino = self._layers.lookup(*link)
        if ino is None:
            raise FsError(errno.ENOENT)
        return ino

    def _directory(self, ino: Ino) -> Inode:
        inode = self._layers.inode(ino)
        if not inode.is_directory:
            raise FsError(errno.ENOTDIR)
        if not inode.links and ino != ROOT:
            raise FsError(errno.ENOENT)
        return inode

    def _vacancy(self, link: Link) -> Inode:
        check_name(link.name)
        parent = self._directory(link.parent)
        if self._layers.lookup(*link) is not None:
            raise FsError(errno.EEXIST)
        return parent

    def _check_destination(self, ino: Ino, link: Link) -> None:
        self._directory(link.parent)
        if self._contains(ino, link):
            raise FsError(errno.EINVAL)

    def _contains(self, ino: Ino, link: Link) -> bool:
        return self._layers.inode(ino).is_directory and any(
            step.parent == ino for step in (link, *self._layers.ancestry(link.parent))
        )

    def _remove(self, ino: Ino, link: Link, now_ns: int, *, directory: bool) -> None:
        layers = self._layers
        inode, home = layers.inode(ino), layers.home(ino)
        if inode.is_directory != directory:
            raise FsError(errno.ENOTDIR if directory else errno.EISDIR)
        if directory and layers.with_local_children(ino, inode).children:
            raise FsError(errno.ENOTEMPTY)
        home.unlink(ino, link, now_ns)
        if inode.links == 1:
            if self._files.is_in_use(ino):
                layers.orphans.copy_inode(ino, home, ino)
            layers.erase(ino, home)

    def _drop_if_erased(self, ino: Ino) -> None:
        if ino not in self._layers.home(ino):
            self._files.discard(ino)

    def _stays_local(self, link: Link, inode: Inode) -> bool:
        if is_local(link.parent):
            return True
        if inode.is_file and self.is_scratch(self._layers, link):
            return True
        return bool(self.ignores) and self.ignores.match(self._layers.path_of(link), is_directory=inode.is_directory)

    def _place(self, top: Ino, top_link: Link, now_ns: int) -> dict[Ino, Ino]:
        """Names an inode. If the name is in the other tree, it and all below it move there, under new numbers."""
        layers, moved = self._layers, dict[Ino, Ino]()
        queue = [(top, top_link)]
        while queue:
            ino, link = queue.pop()
            local, twin = self._stays_local(link, layers.inode(ino)), ino
            if local != is_local(ino):
                if ino not in moved:
                    moved[ino] = self._numbers.take(local=local)
                    layers.home(moved[ino]).copy_inode(moved[ino], layers.home(ino), ino)
                twin = moved[ino]
                for name, child in list(layers.entries(ino)):
                    layers.home(child).unlink(child, Link(ino, name))
                    queue.append((child, Link(twin, name)))
            layers.link(twin, link, now_ns if ino == top else None)
        for ino in moved:
            left = layers.inode(ino)
            if left.links or left.children:  # one inode cannot be in both trees; `mv` then copies
                raise FsError(errno.EXDEV)
            layers.erase(ino, layers.home(ino))
        return moved

    def _relocate(self, moved: dict[Ino, Ino]) -> None:
        for old, new in moved.items():
            self._files.relocate(old, new)
