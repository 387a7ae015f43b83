"""A working copy driven by path, doing the little that the kernel and the mount would do for it."""

import errno
import os
from dataclasses import dataclass
from itertools import count
from stat import S_IFDIR, S_IFLNK, S_IFREG

from oceanfs.btree.tree import Tree
from oceanfs.volume.check import find_faults
from oceanfs.volume.file_draft import content_of
from oceanfs.volume.files import OVERWRITE, HandleCounts
from oceanfs.volume.inode import ROOT, FsError, Ino, Inode, InodeNumbers, Link, own_directory
from oceanfs.volume.records import Records
from oceanfs.volume.working import Attributes, WorkingCopy
from testkit.memory_store import node_store_on


@dataclass(eq=False)
class Handle:
    """An open file."""

    ino: Ino
    access: HandleCounts


def structural_faults(tree):
    return (fault for fault in find_faults(tree) if fault is not None)


def empty_tree(node_store):
    records = Records(Tree(node_store))
    records.put_inode(ROOT, own_directory(1))
    return records.draft.tree()


class WorkingCopyDriver:
    """Makes the calls of a filesystem, by path, on a working copy that is not mounted."""

    def __init__(self, store, name="here", first_number=1 << 40):
        self.store, self.name, self.node_store = store, name, node_store_on(store)
        self.working = WorkingCopy(empty_tree(self.node_store), name, InodeNumbers(first_number), lambda: None)
        self.layers, self.names, self.files = self.working.layers, self.working.names, self.working.files
        self.files.inode_cache = self
        self.handles = []
        self.withholds = False
        """Whether an editor's half-written file is left out of updates, as the mount has it unless it is synced."""
        self.now_ns = count(first_number).__next__

    def holds(self, ino):
        return False

    def relocate(self, old, new):
        for handle in self.handles:
            if handle.ino == old:
                handle.ino = new

    def name_changed(self, link):
        pass

    def ino(self, path):
        ino = self.layers.lookup(*self.place(path)) if path else ROOT
        if ino is None:
            raise FsError(errno.ENOENT)
        return ino

    def place(self, path):
        above, _, name = path.rpartition("/")
        parent = self.ino(above)
        if not self.layers.inode(parent).is_directory:
            raise FsError(errno.ENOTDIR)
        return Link(parent, os.fsencode(name))

    def stat(self, path):
        return self.working.stat(self.ino(path))

    def create(self, path, mode=S_IFREG | 0o644, data=b""):
        now_ns = self.now_ns()
        inode = Inode(mode, 0, 0, now_ns, now_ns, now_ns, content=content_of(self.node_store, data))
        return self.names.create(self.place(path), inode)

    def mkdir(self, path):
        self.create(path, S_IFDIR | 0o755)

    def symlink(self, target, path):
        self.create(path, S_IFLNK | 0o777, os.fsencode(target))

    def link(self, old, new):
        self.names.link(self.ino(old), self.place(new), self.now_ns())

    def unlink(self, path):
        self.names.remove(self.place(path), self.now_ns(), directory=False)

    def rmdir(self, path):
        self.names.remove(self.place(path), self.now_ns(), directory=True)

    def rename(self, old, new, *, replace=True):
        self.names.rename(self.place(old), self.place(new), self.now_ns(), replace=replace)

    def exchange(self, one, other):
        self.names.exchange(self.place(one), self.place(other), self.now_ns())

    def chmod(self, path, mode):
        self.working.set_attributes(self.ino(path), Attributes(mode=mode), self.now_ns())

    def set_xattr(self, path, name, data):
        self.working.set_xattr(self.ino(path), name, data, self.now_ns())

    def xattrs(self, ino):
        home = self.layers.tree_of(ino)
        return {name: home.xattr(ino, name) for name in home.xattr_names(ino)}

    def open(self, path, access=OVERWRITE):
        handle = Handle(self.ino(path), access)
        self.files.opened(handle.ino, access)
        self.handles.append(handle)
        return handle

    def close(self, handle):
        self.working.close(handle.ino, handle.access, handle)
        self.handles.remove(handle)

    def write(self, handle, offset, data):
        self.working.write(handle.ino, offset, data, self.now_ns())

    def read(self, handle):
        return self.files.read(handle.ino, 0, 1 << 30)

    def put(self, path, data):
        """Writes a file in place, making it and its directories if need be."""
        for at in (at for at, letter in enumerate(path) if letter == "/"):
            if self.layers.lookup(*self.place(path[:at])) is None:
                self.mkdir(path[:at])
        ino = self.layers.lookup(*self.place(path)) or self.create(path)
        self.files.truncate(ino, 0, self.now_ns())
        self.working.write(ino, 0, data, self.now_ns())

    def save_as_editor(self, path, data):
        self.put(path + ".new", data)
        self.rename(path + ".new", path)

    def save_with_backup(self, path, data):
        self.rename(path, path + "~")
        self.put(path, data)

    def remove_tree(self, path):
        for below in reversed([path, *self.paths(path)]):
            (self.rmdir if self.stat(below).is_directory else self.unlink)(below)

    def paths(self, top=""):
        """Everything below `top`, parents first."""
        return dict(self._walk(self.ino(top), top + "/" if top else ""))

    def contents(self):
        """Each file's bytes, and None for each empty directory."""
        inodes = {path: (ino, self.working.stat(ino)) for path, ino in self.paths().items()}
        return {
            path: None if inode.is_directory else self.files.read(ino, 0, 1 << 30)
            for path, (ino, inode) in inodes.items()
            if not inode.children
        }

    def write_out(self):
        trees = self.working.written_out()
        self.working.restart_at(trees, self.store.write)
        return trees.shared

    def faults(self):
        return list(structural_faults(self.working.written_out().shared))

    def _walk(self, directory, prefix):
        for name, ino in list(self.layers.entries(directory)):
            yield (path := prefix + os.fsdecode(name)), ino
            yield from self._walk(ino, path + "/")
