"""Makes, moves and removes names, with the checks and errors of POSIX.

The kernel makes most of these checks too, but from caches that another device's change may have outdated.

A new name goes to the local tree if a pattern matches it. No pattern takes anything from the other devices, though: a
name that is shared stays so when its file is replaced, and a move to an ignored path leaves the shared entry in place.
"""

import errno
import stat
from collections.abc import Callable
from itertools import compress

from oceanfs.volume.acl import Acls, inherit
from oceanfs.volume.beneath import remove_beneath
from oceanfs.volume.checkouts import CheckedOutFiles
from oceanfs.volume.conflict import ConflictRecord, local_conflict_name
from oceanfs.volume.files import Files
from oceanfs.volume.ignore import Ignores
from oceanfs.volume.ignore_scope import IgnoreScope, IgnoreScopes
from oceanfs.volume.inode import (
    MAX_LINKS,
    MAX_NAME_BYTES,
    ROOT,
    SNAPSHOTS,
    FsError,
    Ino,
    Inode,
    InodeNumbers,
    Link,
    is_entry_name,
)
from oceanfs.volume.layer_mover import LayerMover
from oceanfs.volume.layers import Layers, is_local
from oceanfs.volume.saves import SaveDetector
from oceanfs.volume.units.kinds import stays_local
from oceanfs.volume.units.repository import INDEX, LOCK
from oceanfs.volume.unread_indexes import UnreadIndexes
from oceanfs.volume.vacated_names import Remainder, Vacancy, VacatedNames

_UNNAMED = b"oceanfs.unnamed"
"""A hidden xattr of an orphan that has never had a name. Unlike a deleted file, it may be given one."""


def check_name(name: bytes) -> None:
    if len(name) > MAX_NAME_BYTES:
        raise FsError(errno.ENAMETOOLONG)
    if name == SNAPSHOTS:
        raise FsError(errno.EEXIST)
    if not is_entry_name(name):
        raise FsError(errno.EINVAL)


class Names:
    """The operations on the working copy's directory entries."""

    def __init__(
        self,
        layers: Layers,
        files: Files,
        numbers: InodeNumbers,
        device: str = "",
        wake: Callable[[], None] = lambda: None,
    ) -> None:
        self._layers, self._files, self._numbers, self._device = layers, files, numbers, device
        self._saves, self._mover = SaveDetector(layers.shared, numbers), LayerMover(layers, numbers)
        self.scopes, self.vacated = IgnoreScopes(layers, files), VacatedNames(layers)
        self.checkouts = CheckedOutFiles(layers)
        self.ignores = Ignores()
        """This device's own patterns."""
        self.hidden: set[Ino] = set()
        """The directories in whose places nested folders are shown. What they still hold goes when they do."""
        self.shares_locks = False
        """Whether git's lock files are shared, as on a strict mount, where making one is exclusive across devices."""
        self.syncs = 0
        """How often `sync` has asked for all that was done here."""
        self.moves = 0
        """Counts the renames, so that whoever remembers a path can tell that it may have changed."""
        self.on_deletion: Callable[[Link], None] = lambda _: None
        """Is called after a name is deleted, before a new file can take it and count as a save."""
        self.unread_indexes = UnreadIndexes(layers, files.in_progress, wake)

    def on_copy(self, layers: Layers) -> "Names":
        """Returns a `Names` that works on a copy of the trees, by the same rules as this one."""
        names = Names(layers, Files(layers), self._numbers, self._device)
        names.ignores, names.shares_locks = self.ignores, self.shares_locks
        names.scopes, names.vacated = self.scopes, self.vacated
        return names

    def is_scratch(self, layers: Layers, link: Link) -> bool:
        """Whether a file of this name belongs to a unit, and stays on this device."""
        return stays_local(layers, link) and not (self.shares_locks and link.name.endswith(LOCK))

    def note_new_name(self, link: Link, now_ns: int) -> None:
        """If the name is git's index, holds its repository back until the files that it lists are shared."""
        if link.name == INDEX and (self.scopes.follows_gitignore or self.checkouts.are_waiting()):
            self.unread_indexes.note(link, now_ns)

    def scope_of(self, directory: Ino) -> IgnoreScope:
        return self.scopes.of(directory, self.ignores)

    def create(self, link: Link, inode: Inode, umask: int = 0) -> Ino:
        inode, acls = self._born_in(link.parent, self._check_vacant(link), inode, umask)
        ino = self._numbers.take(local=self._stays_local(link, inode, inode.ctime_ns))
        with self._layers.change():
            self._layers.tree_of(ino).put_inode(ino, inode)
            if acls is not None:
                acls.put(self._layers.tree_of(ino), ino)
            self._give_first_name(ino, inode, link, inode.ctime_ns)
        return ino

    def create_unnamed(self, directory: Ino, inode: Inode, umask: int = 0) -> Ino:
        """Makes a file as `O_TMPFILE` does. It stays on this device, and is freed after use, unless it is linked."""
        inode, acls = self._born_in(directory, self._directory(directory), inode, umask)
        ino, orphans = self._numbers.take(local=is_local(directory)), self._layers.orphans
        with self._layers.change():
            orphans.put_inode(ino, inode)
            orphans.set_xattr(ino, _UNNAMED, b"")
            (acls or Acls()).put(orphans, ino)
        return ino

    def link(self, ino: Ino, link: Link, now_ns: int) -> Ino:
        """Returns the inode's number, which changes if an unnamed file turns out to belong in the other tree."""
        self._check_vacant(link)
        inode = self._layers.inode(ino)
        if inode.is_directory:
            raise FsError(errno.EPERM)
        if not inode.links:
            return self._link_unnamed(ino, inode, link, now_ns)
        if inode.links >= MAX_LINKS:
            raise FsError(errno.EMLINK)
        if self._stays_local(link, inode, now_ns) != is_local(ino):
            raise FsError(errno.EXDEV)
        with self._layers.change():
            if not is_local(ino):
                self._free_whited_out(link, inode, now_ns)
            self._layers.link(ino, link, now_ns)
        return ino

    def continue_as(self, ino: Ino, named: Ino) -> None:
        """Moves the users of an unnamed file to the inode that linking it in a copy of the trees has made."""
        layers = self._layers
        if ino != named and layers.orphans.xattr(ino, _UNNAMED) is not None:
            content, inode = self._files.flushed_content(ino), layers.inode(named)
            with layers.change():
                if content != inode.content:  # Mapped pages were written back meanwhile.
                    layers.tree_of(named).put_inode(named, inode.rewritten(content))
                layers.orphans.erase(ino)
            self._files.note_whole(ino)
            self._files.relocate(ino, named)

    def remove(self, link: Link, now_ns: int, *, directory: bool) -> None:
        self._vacate(link, now_ns, directory=directory)
        self.on_deletion(link)

    def save_as(self, unnamed: Ino, link: Link, now_ns: int) -> Ino:
        """Gives an unnamed file a name, in one step. A file that had the name is saved over."""
        if (old := self._layers.lookup(*link)) is not None:
            self._files.flush(old)  # A roll-back would not bring back its buffers.
        with self._layers.change():
            if old is not None:
                self._vacate(link, now_ns, directory=False)
            return self.link(unnamed, link, now_ns)

    def _vacate(self, link: Link, now_ns: int, *, directory: bool) -> None:
        ino, left = self._occupant(link), Remainder.SHADOWED
        with self._layers.change():
            if directory and ino in self.hidden:
                remove_beneath(self._layers.shared, ino)
                remove_beneath(self._layers.local, ino)
            if directory and self._holds_only_kept(ino, now_ns):
                left = Remainder.PARENT
            else:
                self._saves.note_departure(ino, link, now_ns)
                self._remove(ino, link, now_ns, directory=directory)
            remaining = self._layers.shared.entry(*link)
        vacancy = Vacancy(left, now_ns, is_deletion=left is Remainder.SHADOWED)
        self._note_vacated(link, ino, remaining, vacancy, is_directory=directory)
        self._drop_if_erased(ino)

    def rename(self, old: Link, new: Link, now_ns: int, *, replace: bool = True) -> None:
        check_name(new.name)
        layers = self._layers
        ino, target = self._occupant(old), layers.lookup(*new)
        if target is not None and not replace:
            raise FsError(errno.EEXIST)
        if target == ino:
            return
        self._check_destination(ino, new)
        if target is not None and self._contains(target, old):
            raise FsError(errno.ENOTEMPTY)
        local = self._stays_local(new, layers.inode(ino), now_ns)
        if local and any(self._contains(ino, Link(covered, b"")) for covered in self.hidden):
            raise FsError(errno.EXDEV)  # A shared directory cannot be ignored; `mv` then copies it.
        if is_kept := local and self._must_stay(ino, old, new, now_ns):
            self._files.flush_named()
        inode, other_names = layers.inode(ino), list[Link]()
        with layers.change():
            is_save = self._saves.note_rename(ino, inode, old, new, now_ns)
            if target is not None:
                self._remove(target, new, now_ns, directory=inode.is_directory)
            if is_kept:
                moved = self._mover.copy_to_local(ino, new, now_ns, self._files.in_progress.finished())
                other_names = [link for each in moved for link in layers.shared.links(each) if link.parent not in moved]
            else:
                layers.tree_of(ino).unlink(ino, old, now_ns)
                if not local:
                    self._free_whited_out(new, inode, now_ns)
                moved = self._move(ino, new, local, now_ns)
            remaining = layers.shared.entry(*old)
            if is_save:
                self._saves.note_arrival(moved.get(ino, ino), new, now_ns)
        vacancy = Vacancy(Remainder.KEPT if is_kept else Remainder.SHADOWED, now_ns, is_deletion=False)
        self._note_vacated(old, ino, remaining, vacancy, is_directory=inode.is_directory)
        self._relocate(moved)
        for link in other_names:
            self._files.inode_cache.name_changed(link)
        if target is not None:
            self._drop_if_erased(target)
        self.note_new_name(new, now_ns)

    def exchange(self, one: Link, other: Link, now_ns: int) -> None:
        layers, first, second = self._layers, self._occupant(one), self._occupant(other)
        if first == second:
            return
        self._check_destination(first, other)
        self._check_destination(second, one)
        moves = [(first, one, other), (second, other, one)]
        are_local = [self._stays_local(new, layers.inode(ino), now_ns) for ino, _, new in moves]
        has_directory = layers.inode(first).is_directory or layers.inode(second).is_directory
        if has_directory and any(self._must_stay(*move, now_ns) for move in compress(moves, are_local)):
            raise FsError(errno.EXDEV)  # exchanging a directory is no save, and leaves no name to keep it under
        with layers.change():
            for ino, old, _ in moves:
                layers.tree_of(ino).unlink(ino, old, now_ns)
            moved = self._move(first, other, are_local[0], now_ns) | self._move(second, one, are_local[1], now_ns)
        self._relocate(moved)

    def share(self, link: Link) -> None:
        """Moves a local entry to the shared tree, whatever the patterns say. They still place what is below it."""
        ino = self._occupant(link)
        with self._layers.change():
            self._layers.local.unlink(ino, link)
            moved = self._move(ino, link, False, None)
        self._relocate(moved)

    def note_sync(self) -> None:
        self.syncs += 1
        self.vacated.end_deletions()
        self._mover.note_sync()

    def remove_whiteout(self, link: Link, now_ns: int) -> None:
        """Shows a whited-out entry again. One that was kept for the other devices is listed as a conflict."""
        shared, ino = self._layers.shared, self._layers.whiteouts[link]
        if self.vacated.left_at(link, now_ns) is Remainder.KEPT and shared.conflict(ino) is None:
            conflict = ConflictRecord(shared.lineage_of(ino), link.name, None, self._device, is_ignored=True)
            with self._layers.change():
                shared.set_conflict(ino, conflict)
        self.vacated.remove_whiteout(link)
        self._files.inode_cache.name_changed(link)

    def _link_unnamed(self, ino: Ino, inode: Inode, link: Link, now_ns: int) -> Ino:
        layers = self._layers
        if layers.orphans.xattr(ino, _UNNAMED) is None:
            raise FsError(errno.ENOENT)
        local = self._stays_local(link, inode, now_ns)
        named = ino if local == is_local(ino) else self._numbers.take(local=local)
        with layers.change():
            layers.orphans.set_xattr(ino, _UNNAMED, None)
            (layers.local if local else layers.shared).copy_inode(named, layers.orphans, ino)
            layers.orphans.erase(ino)
            self._give_first_name(named, inode, link, now_ns)
        self._files.note_whole(ino)
        self._relocate({ino: named} if named != ino else {})
        return named

    def _give_first_name(self, ino: Ino, inode: Inode, link: Link, now_ns: int) -> None:
        if self._layers.whiteouts and not is_local(ino):
            self._free_whited_out(link, inode, now_ns)
        self._layers.link(ino, link, now_ns)
        self._saves.note_arrival(ino, link, now_ns)

    def _born_in(self, directory: Ino, parent: Inode, inode: Inode, umask: int) -> tuple[Inode, Acls | None]:
        """Gives a new inode what its directory passes on: the group, and the default ACL in place of the umask."""
        if parent.mode & stat.S_ISGID:
            inode = inode._replace(gid=parent.gid, mode=inode.mode | stat.S_ISGID * inode.is_directory)
        return inherit(self._layers.tree_of(directory), directory, inode, umask)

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

    def _check_vacant(self, link: Link) -> Inode:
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
        is_directory = self._layers.inode(ino).is_directory
        return is_directory and any(step.parent == ino for step in (link, *self._layers.ancestry(link.parent)))

    def _remove(self, ino: Ino, link: Link, now_ns: int, *, directory: bool) -> None:
        layers = self._layers
        inode, home = layers.inode(ino), layers.tree_of(ino)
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
        if ino not in self._layers.tree_of(ino):
            self._files.discard(ino)

    def _stays_local(self, link: Link, inode: Inode, now_ns: int) -> bool:
        """Whether an inode that takes this name, from whatever has it now, goes to the local tree."""
        layers = self._layers
        if is_local(link.parent) or (inode.is_file and self.is_scratch(layers, link)):
            return True
        left = self.vacated.left_at(link, now_ns)
        if layers.shared.entry(*link) is not None:
            return left is Remainder.SHADOWED or layers.local.entry(*link) is not None
        if left is Remainder.NOTHING and not inode.is_directory:
            return False
        return self.scope_of(link.parent).excluding(link.name, is_directory=inode.is_directory) is not None

    def _must_stay(self, ino: Ino, old: Link, new: Link, now_ns: int) -> bool:
        """Whether the other devices would lose something if this move took it to the local tree."""
        if is_local(ino) or (self._layers.inode(ino).is_file and self.is_scratch(self._layers, new)):
            return False
        return not self._mover.is_disposable(ino, old, new, now_ns)

    def _holds_only_kept(self, directory: Ino, now_ns: int) -> bool:
        layers = self._layers
        if not layers.whiteouts or is_local(directory) or next(layers.entries(directory), None) is not None:
            return False
        left = {self.vacated.left_at(Link(directory, name), now_ns) for name, _ in layers.shared.entries(directory)}
        return bool(left) and left <= {Remainder.KEPT, Remainder.PARENT}

    def _note_vacated(
        self, link: Link, ino: Ino, remaining: Ino | None, vacancy: Vacancy, *, is_directory: bool
    ) -> None:
        if remaining is not None:
            self.vacated.note(link, vacancy, remaining)
        elif not (is_local(ino) or is_directory):
            self.vacated.note(link, vacancy._replace(left=Remainder.NOTHING), None)

    def _free_whited_out(self, link: Link, newcomer: Inode, now_ns: int) -> None:
        """Frees a name that has a whiteout. A file is saved over, and anything else becomes a conflict copy."""
        shared = self._layers.shared
        if link not in self._layers.whiteouts or (ino := shared.entry(*link)) is None:
            return
        if not (newcomer.is_directory or shared[ino].is_directory):
            self._saves.note_departure(ino, link, now_ns)
            self._remove(ino, link, now_ns, directory=False)
            return
        copy = Link(link.parent, local_conflict_name(link.name, self._device, self._numbers.take()))
        shared.unlink(ino, link)
        shared.link(ino, copy, now_ns)
        shared.set_conflict(ino, ConflictRecord(shared.lineage_of(ino), link.name, copy.name, self._device))
        self._files.inode_cache.name_changed(copy)

    def _move(self, ino: Ino, link: Link, local: bool, now_ns: int | None) -> dict[Ino, Ino]:
        def stays_local(link: Link, below: Ino) -> bool:
            return self._stays_local(link, self._layers.inode(below), now_ns or 0)

        return self._mover.move(ino, link, local, now_ns, stays_local)

    def _relocate(self, moved: dict[Ino, Ino]) -> None:
        self.moves += 1
        for old, new in moved.items():
            self._files.relocate(old, new)
