"""The working copy: what this device shows, with the changes made here that are not yet published."""

import errno
import stat
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.store import Change
from oceanfs.btree.tree import Tree
from oceanfs.volume.carry import carry_open_files
from oceanfs.volume.files import Access, Files, NoHolder
from oceanfs.volume.ignore import Ignores
from oceanfs.volume.inode import FsError, Ino, Inode, InodeNumbers, clamp_time
from oceanfs.volume.journal import Journal, Trees
from oceanfs.volume.keys import ino_in
from oceanfs.volume.layers import Layers
from oceanfs.volume.marks import mark_changed_files, mark_finished
from oceanfs.volume.names import Names
from oceanfs.volume.records import Records
from oceanfs.volume.revival import LastPlace, revive
from oceanfs.volume.strays import rehouse

T = TypeVar("T")

MAX_XATTR_NAMES_BYTES = 65_536
"""What `listxattr` can return."""

Record = Callable[[list[Change]], object]
"""Writes these rows to the store, atomically with the caller's own."""


class Attributes(NamedTuple):
    """What to change; None leaves a field as it is."""

    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    atime_ns: int | None = None
    mtime_ns: int | None = None


class WorkingCopy:
    def __init__(self, first: Tree, device: str, numbers: InodeNumbers, wake: Callable[[], None]) -> None:
        """Starts from `first` if the store has no working copy. `wake` is called when there is news for its owner."""
        self._device, self._wake = device, wake
        self._journal = Journal(first.forest)
        trees = self._journal.trees()
        if trees is None:
            trees = Trees(first, Tree(first.forest))
            first.forest.vault.store.write(self._journal.rows_to_restart_at(trees))
        self.numbers = numbers
        self.layers = Layers(trees.shared, trees.local, self._changed)
        self._journal.replay(self.layers.shared.draft, self.layers.local.draft)
        self.files = Files(self.layers)
        self.names = Names(self.layers, self.files, numbers)
        self.no_text_merge = Ignores()
        self.operations = 0
        """Counts changes and syncs, so that a pause in them can be noticed."""
        self.is_dirty = bool(self.layers.shared.draft or self.layers.local.draft)
        self._pinned: set[Ino] = set()
        self._deleted_elsewhere: dict[Ino, LastPlace] = {}

    @property
    def base(self) -> Tree:
        return self.layers.shared.draft.base

    @property
    def has_unpublished(self) -> bool:
        return bool(self.layers.shared.draft)

    @property
    def pin_was_released(self) -> bool:
        return any(ino not in self.files.open or not self.files.open[ino].overwriting for ino in self._pinned)

    def stat(self, ino: Ino) -> Inode:
        inode = self.layers.inode(ino)
        if inode.is_directory:
            return self.layers.with_local_children(ino, inode)
        return self.files.with_unsettled_size(ino, inode)

    def set_attributes(self, ino: Ino, wanted: Attributes, now_ns: int) -> None:
        layers = self.layers
        inode = layers.inode(ino)
        inode = inode.with_attributes(
            inode.mode if wanted.mode is None else stat.S_IFMT(inode.mode) | stat.S_IMODE(wanted.mode),
            inode.uid if wanted.uid is None else wanted.uid,
            inode.gid if wanted.gid is None else wanted.gid,
            inode.atime_ns if wanted.atime_ns is None else clamp_time(wanted.atime_ns),
            inode.mtime_ns if wanted.mtime_ns is None else clamp_time(wanted.mtime_ns),
            now_ns,
        )
        with layers.change():
            layers.home(ino).put_inode(ino, inode)
            if wanted.mtime_ns is not None and (stub := layers.stub(ino)) is not None:
                layers.local.put_inode(ino, stub._replace(mtime_ns=inode.mtime_ns))

    def set_xattr(self, ino: Ino, name: bytes, data: bytes | None, now_ns: int) -> None:
        home = self.layers.home(ino)
        names = home.xattr_names(ino)
        if name not in names:
            if data is None:
                raise FsError(errno.ENODATA)
            if sum(len(each) + 1 for each in [name, *names]) > MAX_XATTR_NAMES_BYTES:
                raise FsError(errno.ENOSPC)
        with self.layers.change():
            self.set_attributes(ino, Attributes(), now_ns)
            home.set_xattr(ino, name, data)

    def write(self, ino: Ino, offset: int | None, data: bytes, now_ns: int) -> int:
        if ino not in self._deleted_elsewhere:
            return self.files.write(ino, offset, data, now_ns)
        return self._reviving(ino, now_ns, lambda: self.files.write(ino, offset, data, now_ns))

    def truncate(self, ino: Ino, size_bytes: int, now_ns: int) -> None:
        if ino not in self._deleted_elsewhere:
            return self.files.truncate(ino, size_bytes, now_ns)
        return self._reviving(ino, now_ns, lambda: self.files.truncate(ino, size_bytes, now_ns))

    def _reviving(self, ino: Ino, now_ns: int, edit: Callable[[], T]) -> T:
        self.files.make_room()
        with self.layers.change():
            made = revive(self.layers, ino, self._deleted_elsewhere[ino], self.numbers, self._device, now_ns)
            result = edit()
        del self._deleted_elsewhere[ino]
        for link in made:
            self.files.holder.appeared(link)
        return result

    def close(self, ino: Ino, access: Access) -> None:
        """Never fails, since nobody closes twice. What it cannot seal stays buffered, for `save` to report."""
        self.files.closed(ino, access)
        if ino in self._pinned:
            self._wake()
        if self.layers.is_orphan(ino):
            self.let_go(ino)
        elif access.writing:
            with suppress(MissingBlock, OSError):
                self.files.settle(ino)
                if ino not in self.files.emptied_ns:
                    mark_finished(self.layers, ino)

    def close_all(self) -> None:
        """The mount has gone, and with it every handle and every use of a deleted file."""
        self.files.open.clear()
        self.files.emptied_ns.clear()
        self.files.holder = NoHolder()
        for ino in self._orphans():
            self.let_go(ino)
        self._wake()

    def let_go(self, ino: Ino) -> None:
        """Frees the inode if it has no name and nobody uses it any more."""
        if self.layers.is_orphan(ino) and not self.files.is_in_use(ino):
            self.layers.orphans.erase(ino)
            self.layers.orphans.draft.forget_recent()
            self.files.discard(ino)
            self._deleted_elsewhere.pop(ino, None)
            if not self.is_dirty:  # or publishing soon will, once for a whole `rm -r`
                self._wake()

    def save(self) -> None:
        """Logs every change so far. It is durable after the store's next sync."""
        self.operations += 1
        self.files.settle_named()
        self._journal.append(self.layers.shared.draft, self.layers.local.draft)

    def written_out(self) -> Trees:
        """The trees as they now stand, to be passed to `restart_at` before anything else changes."""
        self.files.settle_named()
        mark_changed_files(self.layers.shared, self.files.emptied_ns, self.no_text_merge)
        return Trees(self.layers.shared.draft.tree(), self.layers.local.draft.tree())

    def restart_at(self, trees: Trees, record: Record) -> None:
        record(self._journal.rows_to_restart_at(trees))
        self.layers.shared.draft.reset(trees.shared)
        self.layers.local.draft.reset(trees.local)
        self.layers.orphans.draft.forget_recent()
        self.is_dirty = False

    def rebase(self, view: Tree, record: Record) -> None:
        """Shows `view`, which includes all that was published here. Nothing may be unpublished."""
        assert not self.has_unpublished
        old, new = Records(self.base), Records(view)
        carried = carry_open_files(self.files.open, old, new)
        last_places = {ino: LastPlace.of(ino, old) for ino in carried.deleted}
        returned = [ino for ino in self._orphans() if ino in new]
        vacated = [link for ino in [*carried.relocated, *returned] for link in new.links(ino)]
        trees = Trees(new.draft.tree(), self.written_out().local)
        with self.layers.change():
            for ino in carried.deleted:
                self.layers.orphans.copy_inode(ino, old, ino)
            self.restart_at(trees, record)
        self.is_dirty = False
        self._pinned = carried.pinned
        self._deleted_elsewhere |= last_places
        for ino in returned:
            self._end_orphanhood(ino)
        # By way of spare numbers, because one file's heir may be a file that is itself moving.
        spares = {ino: self.numbers.take() for ino in carried.relocated}
        for ino, spare in spares.items():
            self.files.relocate(ino, spare)
        for ino, spare in spares.items():
            self.files.relocate(spare, carried.relocated[ino])
        for link in vacated:
            self.files.holder.appeared(link)

    def forget_pins(self) -> None:
        """The base is the view itself, so no file is held back."""
        self._pinned = set()

    def follow_lost_directory(self, ino: Ino, past: Records | None = None) -> None:
        """After a merge has deleted or folded it: moves its local entries, and whoever holds it."""
        layers, made = self.layers, []
        if ino in layers.shared:
            return
        heir = layers.shared.resolve(ino)
        if layers.stub(ino) is not None:
            with layers.change():
                made = rehouse(layers, ino, past, self.numbers)
        if heir != ino:
            self.files.relocate(ino, heir)
        for link in made:
            self.files.holder.appeared(link)

    def _orphans(self) -> list[Ino]:
        return sorted({ino_in(key) for key, _ in self.layers.orphans.draft.scan(b"", b"\xff")})

    def _end_orphanhood(self, ino: Ino) -> None:
        """A deleted file is back, so its number must mean that file. Its old handles get a new one."""
        orphans, twin = self.layers.orphans, self.numbers.take()
        orphans.copy_inode(twin, orphans, ino)
        orphans.erase(ino)
        if ino in self._deleted_elsewhere:
            self._deleted_elsewhere[twin] = self._deleted_elsewhere.pop(ino)
        self.files.relocate(ino, twin)

    def _changed(self) -> None:
        self.operations += 1
        if not self.is_dirty:
            self.is_dirty = True
            self._wake()
