"""The working copy: what this device shows, with the changes made here that are not yet published."""

import errno
import stat
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

from oceanfs.blocks.names import MissingBlock, Ref
from oceanfs.blocks.store import RowChange
from oceanfs.btree.tree import Tree
from oceanfs.volume.acl import ACCESS_ACL, Acl
from oceanfs.volume.append_log import WriteRun
from oceanfs.volume.arrival_times import ArrivalTimes
from oceanfs.volume.companions import main_file
from oceanfs.volume.copy_inodes import copy_inodes
from oceanfs.volume.files import Files, HandleCounts, InodeCache
from oceanfs.volume.ignored_entries import IgnoredEntries
from oceanfs.volume.inode import ROOT, Content, FsError, Ino, Inode, InodeNumbers, clamp_time
from oceanfs.volume.journal import Journal, WorkingTrees
from oceanfs.volume.keys import ino_in
from oceanfs.volume.layers import Layers, is_local
from oceanfs.volume.names import Names
from oceanfs.volume.open_files import follow_open_files, hold_back_units
from oceanfs.volume.records import Records
from oceanfs.volume.stale_pages import Replacement
from oceanfs.volume.undelete import LastPlace, undelete
from oceanfs.volume.units.kinds import unit_opened_at
from oceanfs.volume.units.plain import PlainFile, is_program
from oceanfs.volume.units.unit import Unit
from oceanfs.volume.withholding import split_changes

T = TypeVar("T")

MAX_XATTR_NAMES_BYTES = 65_536
"""This is the most that `listxattr` can return."""

Record = Callable[[list[RowChange]], object]
"""A function that writes these rows to the store, atomically with the caller's own."""


class Attributes(NamedTuple):
    """The attributes to change. None leaves a field as it is."""

    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    atime_ns: int | None = None
    mtime_ns: int | None = None


class WorkingCopy:
    """The filesystem that this device shows and changes, kept durable by its journal."""

    def __init__(self, first: Tree, device: str, numbers: InodeNumbers, wake: Callable[[], None]) -> None:
        """Starts from `first` if the store has no working copy. `wake` is called when there is news for its owner."""
        self._device, self._wake = device, wake
        self._journal = Journal(first.node_store)
        trees = self._journal.trees()
        if trees is None:
            trees = WorkingTrees(first, Tree(first.node_store))
            first.node_store.store.write(self._journal.rows_to_restart_at(trees))
        self.numbers = numbers
        self.layers = Layers(trees.shared, trees.local, self._changed)
        self._journal.replay(self.layers.shared.draft, self.layers.local.draft)
        self.files = Files(self.layers, self._released)
        self.names = Names(self.layers, self.files, numbers, device, wake)
        self.ignored_entries = IgnoredEntries(self.layers, self.files, self.names, numbers)
        self.arrival_times = ArrivalTimes(first.node_store.store)
        self.operations = 0
        """Counts changes and syncs, so that a pause in them can be noticed."""
        self.is_dirty = bool(self.layers.shared.draft or self.layers.local.draft)
        self._pinned: set[Ino] = set()
        self._kept: list[Callable[[], bool]] = []
        """For each unit that is shown as it was, a test of whether it is still in use."""
        self.kept_units: set[Unit] = set()
        self._detached: dict[Ino, Ino] = {}
        """For each orphan that holds the old content of a file for its readers, that file."""
        self._catching_up: set[Ino] = set()
        self.last_switch = self.base, self.base
        """What the last switch showed, and what it would have if nothing had been held back."""
        self.withheld: frozenset[Ino] = frozenset()
        """The inodes that the last update left out, since programs had not finished with them."""
        self._deleted_elsewhere: dict[Ino, LastPlace] = {}
        self._appended: set[Ino] = set()
        """The files whose inodes the journal holds because they were appended to."""
        self._logged_operations = -1
        """While `operations` has this value, every change has been logged but for `_run`."""
        self._run: WriteRun | None = None
        self._journal.appends.replay(self.layers, self.files)

    @property
    def base(self) -> Tree:
        return self.layers.shared.draft.base

    @property
    def has_unpublished(self) -> bool:
        """Whether there are changes to publish, other than those that the last update withheld."""
        return self.is_dirty and bool(self.layers.shared.draft)

    @property
    def is_holding_back(self) -> bool:
        """Whether some unit is shown as it was, because a program here is using it."""
        return bool(self._kept)

    @property
    def is_catching_up(self) -> bool:
        return bool(self._catching_up)

    @property
    def pin_was_released(self) -> bool:
        is_closed = (ino not in self.files.open or not self.files.open[ino].overwriting for ino in self._pinned)
        return bool(self._catching_up) or any(is_closed) or not all(is_in_use() for is_in_use in self._kept)

    @property
    def held_files(self) -> set[Ino]:
        """The open files that keep content which another device has replaced. A unit's files are not among them."""
        return self._pinned | self._detached.keys()

    def is_held_back(self, ino: Ino) -> bool:
        """Whether an open file, or the unit that it belongs to, is shown as it was."""
        if ino in self._pinned or ino in self._detached:
            return True
        with suppress(MissingBlock):
            link = self.layers.shared.first_link(ino) if self.kept_units else None
            return link is not None and unit_opened_at(self.layers.shared, link) in self.kept_units
        return True

    def named(self, ino: Ino) -> Ino:
        """Returns the file whose old content an orphan holds, and any other inode as it is."""
        return self.layers.shared.resolve(self._detached[ino]) if ino in self._detached else ino

    def may_catch_up(self, ino: Ino) -> bool:
        """A program that is running keeps its old content whatever it locks."""
        if ino not in self._detached:
            return True
        orphans, is_named = self.layers.orphans, self.named(ino) in self.layers.shared
        return is_named and not is_program(orphans, orphans[ino])

    def catch_up(self, inos: Iterable[Ino]) -> None:
        """Has the next switch show these open files, with their units, as they now are. Taking a lock does that."""
        for ino in inos:
            self._catching_up.add(named := self.named(ino))
            if named != ino:
                self.files.relocate(ino, named)
                self.free_if_unused(ino)
            self._wake()

    def finish_those_catching_up(self) -> None:
        """Call this just before the update that precedes a switch. What is withheld cannot catch up."""
        for ino in filter(self.files.in_progress.is_writing, self._catching_up):
            self.finish(ino)

    def give_up_catching_up(self) -> None:
        self._catching_up = set()

    def finish(self, ino: Ino) -> None:
        """Lets other devices see a file as it is now, as they would if it were closed."""
        self.files.flush(ino)
        self.files.mark_finished(ino)
        self.files.emptied_ns.pop(ino, None)
        self.files.range_locked.note_shared(ino)
        self.files.in_progress.finish(ino)

    def refs(self) -> list[Ref]:
        """Lists every block that the working copy refers to directly."""
        return [*self.layers.refs(), *self.files.in_progress.refs()]

    def stat(self, ino: Ino) -> Inode:
        inode = self.layers.inode(ino)
        if inode.is_directory:
            return self.layers.with_local_children(ino, inode._replace(links=1) if ino == ROOT else inode)
        if ino in self.arrival_times.shown:
            inode = self.arrival_times.applied_to(ino, inode)
        return self.files.with_buffered_size(ino, inode)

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
            layers.tree_of(ino).put_inode(ino, inode)
            if wanted.mtime_ns is not None and (stub := layers.stub(ino)) is not None:
                layers.local.put_inode(ino, stub._replace(mtime_ns=inode.mtime_ns))
        if wanted.mtime_ns is not None:
            self.arrival_times.forget(ino)

    def set_xattr(self, ino: Ino, name: bytes, data: bytes | None, now_ns: int) -> None:
        home = self.layers.tree_of(ino)
        names = home.xattr_names(ino)
        if name not in names:
            if data is None:
                raise FsError(errno.ENODATA)
            if sum(len(each) + 1 for each in [name, *names]) > MAX_XATTR_NAMES_BYTES:
                raise FsError(errno.ENOSPC)
        with self.layers.change():
            self.set_attributes(ino, Attributes(), now_ns)
            home.set_xattr(ino, name, data)

    def set_acl(self, ino: Ino, name: bytes, acl: Acl | None, now_ns: int, *, keeps_setgid: bool) -> None:
        """Sets or removes an ACL. An access ACL also sets the mode, and is not stored if the mode says it all."""
        with self.layers.change():
            if name == ACCESS_ACL and acl is not None:
                mode = acl.mode(self.layers.inode(ino).mode)
                self.set_attributes(ino, Attributes(mode if keeps_setgid else mode & ~stat.S_ISGID), now_ns)
                acl = acl if acl.is_extended else None
            if acl is not None or name in self.layers.tree_of(ino).xattr_names(ino):
                self.set_xattr(ino, name, None if acl is None else acl.encode(), now_ns)

    def append(self, ino: Ino, data: bytes, now_ns: int) -> int:
        """Writes at the end, and logs that with every change before it. Returns where it wrote."""
        offset = self.write(ino, None, data, now_ns)
        if not self.layers.is_orphan(ino):
            self.log_changes()
            self._appended.add(ino)
        return offset

    def log_changes(self) -> None:
        """Lets every change so far outlive a crash of the daemon. It is cheap for a run of writes to one file."""
        run, self._run = self._run, None
        is_all, self._logged_operations = self._logged_operations == self.operations, -1
        with suppress(MissingBlock, OSError):  # The bytes are buffered all the same, and `fsync` reports this.
            if is_all and run is not None and run.ino in self._appended and self._journal.appends.has_room_for(run):
                self._journal.appends.add(run)
            elif run is not None or not is_all:
                self.save()
                if run is not None:
                    self._appended.add(run.ino)
            self._logged_operations = self.operations

    def write(self, ino: Ino, offset: int | None, data: bytes, now_ns: int) -> int:
        if offset == 0:
            self.note_journal_end(ino)
        if ino in self._deleted_elsewhere:
            return self._undeleting(ino, now_ns, lambda: self.files.write(ino, offset, data, now_ns))
        if self._logged_operations != self.operations or self.layers.is_orphan(ino) or self.files.has_stale_pages(ino):
            return self.files.write(ino, offset, data, now_ns)
        size_bytes = self.stat(ino).content.size_bytes
        at = self.files.write(ino, offset, data, now_ns)
        self._run = self._run or WriteRun(ino, at, size_bytes)
        if self._run.extend(ino, at, data, now_ns):
            self._logged_operations = self.operations
        return at

    def truncate(self, ino: Ino, size_bytes: int, now_ns: int) -> None:
        self.note_journal_end(ino)
        self._undeleting(ino, now_ns, lambda: self.files.truncate(ino, size_bytes, now_ns))

    def zero(self, ino: Ino, start: int, stop: int, now_ns: int) -> None:
        if start == 0:
            self.note_journal_end(ino)
        self._undeleting(ino, now_ns, lambda: self.files.zero(ino, start, stop, now_ns))

    def copy(self, ino: Ino, offset: int, source: Content, start: int, stop: int, now_ns: int) -> int:
        if offset == 0:
            self.note_journal_end(ino)
        return self._undeleting(ino, now_ns, lambda: self.files.copy(ino, offset, source, start, stop, now_ns))

    def note_journal_end(self, ino: Ino) -> None:
        """Call this before deleting, cutting or rewriting a file. If it is a journal, its database is now whole."""
        in_progress, shared = self.files.in_progress, self.layers.shared
        link = shared.first_link(ino) if in_progress.is_writing_another(ino) else None
        if link and (database := main_file(shared, link)):
            in_progress.finish(database)

    def _undeleting(self, ino: Ino, now_ns: int, edit: Callable[[], T]) -> T:
        """Edits a file, and puts it back if another device has deleted it."""
        if ino not in self._deleted_elsewhere:
            return edit()
        self.files.make_room()
        with self.layers.change():
            made = undelete(self.layers, ino, self._deleted_elsewhere[ino], self.numbers, self._device, now_ns)
            result = edit()
        del self._deleted_elsewhere[ino]
        self._detached.pop(ino, None)
        for link in made:
            self.files.inode_cache.name_changed(link)
        return result

    def close(self, ino: Ino, access: HandleCounts, handle: Hashable) -> None:
        """Closes a handle, and never fails. What it cannot flush stays buffered, for `save` to report."""
        self.files.closed(ino, access)
        self.files.in_progress.closed(ino, handle)
        if ino in self._pinned or self._kept:
            self._wake()
        if access.overwriting:
            self._released()
        if self.layers.is_orphan(ino):
            self.free_if_unused(ino)
        elif access.writing:
            with suppress(MissingBlock, OSError):
                self.files.flush(ino)
                if ino not in self.files.emptied_ns:
                    self.files.mark_finished(ino)
        if access.writing and not (ino in self.files.open and self.files.open[ino].writing):
            self.files.forget_range_locks(ino)

    def close_all(self) -> None:
        """Ends every handle and every use of a deleted file, once the mount has gone."""
        for ino in self.files.open:
            self.files.forget_range_locks(ino)
        self.files.open.clear()
        self.files.emptied_ns.clear()
        self.files.in_progress.end_all()
        self.files.inode_cache = InodeCache()
        for ino in self.orphans():
            self.free_if_unused(ino)
        self._wake()

    def free_if_unused(self, ino: Ino) -> None:
        """Frees the inode if it has no name and nobody uses it any more."""
        if self.layers.is_orphan(ino) and not self.files.is_in_use(ino):
            self.layers.orphans.erase(ino)
            self.layers.orphans.draft.forget_recent()
            self.files.discard(ino)
            self._deleted_elsewhere.pop(ino, None)
            self._detached.pop(ino, None)
            self.arrival_times.forget(ino)
            if not self.is_dirty:  # otherwise the next update wakes it, once for a whole `rm -r`
                self._wake()

    def save(self) -> None:
        """Logs every change so far. It is durable after the store's next sync."""
        self.operations += 1
        self.files.flush_named()
        self._journal.append(self.layers.shared.draft, self.layers.local.draft)

    def written_out(self) -> WorkingTrees:
        """Writes out the trees as they now stand. Pass them to `restart_at` before anything else changes."""
        self.files.flush_named()
        self.files.mark_unfinished()
        in_progress = self.files.in_progress
        units = {*self._open_units(overwriting=True), *(command.unit for command in in_progress.commands)}
        return split_changes(self.layers, units, in_progress.finished(), self._device)

    def restart_at(self, trees: WorkingTrees, record: Record) -> None:
        self._appended, self._run = set(), None
        record([*self._journal.rows_to_restart_at(trees), *self.arrival_times.rows()])
        shared = self.layers.shared.draft
        shared.reset(trees.shared)
        for key, value in trees.withheld:
            shared.set(key, value)
        shared.forget_recent()
        self.layers.local.draft.reset(trees.local)
        self.layers.orphans.draft.forget_recent()
        self.withheld, self.is_dirty = trees.withheld_inodes, False
        self.files.range_locked.note_published(self.withheld)

    def rebase(self, view: Tree, record: Record) -> None:
        """Shows `view`, which includes all that was published here. What is unpublished must be withheld."""
        assert not self.has_unpublished
        old, now, new = Records(self.base), self.layers.shared, Records(view)
        in_use, caught_up = self._units_to_keep()
        outrun = {ino for ino in self.withheld if self._is_overwritten_elsewhere(ino, old, new)}
        behind, kept = hold_back_units(in_use, self.withheld, old, now, new)
        for unit, inos in caught_up.items():
            unit.carry_over(inos, old, new)
        in_databases = {ino for inos in caught_up.values() for ino in inos}
        changes = follow_open_files(self.files.open, kept, self._catching_up | in_databases, old, new)
        spliced = (ino for ino in self._catching_up if ino in self.files.range_locked and ino in old and ino in new)
        replaced = {ino: Replacement(old[ino].content, new[ino].content) for ino in spliced}
        found = filter(self.files.is_in_use, self.layers.retried_calls.found())
        lost = [ino for ino in found if ino in old and new.resolve(ino) not in new]
        last_places = {ino: LastPlace.of(ino, old) for ino in (*changes.deleted, *changes.detached, *lost)}
        returned = [*changes.detached, *(ino for ino in self.orphans() if ino in new and ino not in kept)]
        vacated = [link for ino in [*changes.relocated, *returned] for link in new.links(new.resolve(ino))]
        shown = Records(new.draft.tree())
        if self.withheld:
            copy_inodes(kept, now, shown)
        trees = WorkingTrees(shown.draft.base, self.layers.local.draft.tree(), shown.draft.edits(), self.withheld)
        with self.layers.change():
            for ino in last_places:
                self.layers.orphans.copy_inode(ino, old, ino)
            self.restart_at(trees, record)
        self.is_dirty = False
        for ino, replacement in replaced.items():
            self.files.stale_pages.replacements.setdefault(ino, []).append(replacement)
        self._pinned, self._kept = changes.pinned | outrun, [in_use[unit] for unit in behind]
        self.kept_units, self._catching_up, self.last_switch = behind, set(), (self.base, view)
        if (withheld := self.withheld) and shown.draft.base.root != view.root:
            self._kept.append(lambda: self.withheld == withheld)
        # What a database had open before its lock was granted, such as its `LOG`, must not come back as a conflict.
        self._deleted_elsewhere |= {ino: place for ino, place in last_places.items() if ino not in in_databases}
        for ino in returned:
            twin = self._renumber_orphan(ino)
            if ino in changes.detached:
                self._detached[twin] = ino
        # Files move by way of spare numbers, because one's new number may be that of another that is moving.
        spares = {ino: self.numbers.take() for ino in changes.relocated}
        for ino, spare in spares.items():
            self.files.relocate(ino, spare)
        for ino, spare in spares.items():
            self.files.relocate(spare, changes.relocated[ino])
        for link in vacated:
            self.files.inode_cache.name_changed(link)

    def forget_pins(self) -> None:
        """Notes that the base is the view itself, so that no file is held back."""
        self._pinned, self._kept, self.kept_units, self._catching_up = set(), [], set(), set()

    def _is_overwritten_elsewhere(self, ino: Ino, old: Records, new: Records) -> bool:
        """Whether a file that a program is writing here has other content in the new state."""
        if not (self.files.in_progress.is_writing(ino) and ino in old and ino in new):
            return False
        return old[ino].content != new[ino].content

    def _open_units(self, *, overwriting: bool = False) -> dict[Unit, list[Ino]]:
        """Returns the units that have open files, each with those files."""
        layers, units = self.layers, dict[Unit, list[Ino]]()
        for ino in [ino for ino, access in self.files.open.items() if access.overwriting or not overwriting]:
            link = layers.tree_of(ino).first_link(ino)
            unit = None if link is None else unit_opened_at(layers.shared, link)
            is_hidden_by_it = is_local(ino) and isinstance(unit, PlainFile)
            if unit is not None and not is_hidden_by_it:
                units.setdefault(unit, []).append(ino)
        return units

    def _units_to_keep(self) -> tuple[dict[Unit, Callable[[], bool]], dict[Unit, list[Ino]]]:
        """Returns the units that must not change under their programs, each with a test of whether that still holds.

        It also returns those that are to change all the same, since a program has locked them, with their open files.
        """
        files = self.files

        def is_any_open(inos: list[Ino]) -> bool:
            return any(ino in files.open for ino in inos)

        def has_command(unit: Unit) -> bool:
            return any(command.unit == unit for command in files.in_progress.commands)

        opened = {unit: inos for unit, inos in self._open_units().items() if unit.is_kept_while_open}
        caught_up = {unit: opened.pop(unit) for unit in list(opened) if not self._catching_up.isdisjoint(opened[unit])}
        commanded = {command.unit: partial(has_command, command.unit) for command in files.in_progress.commands}
        return {**{unit: partial(is_any_open, inos) for unit, inos in opened.items()}, **commanded}, caught_up

    def follow_lost_directory(self, ino: Ino, past: Records | None = None) -> None:
        """Moves the local entries and the users of a directory that a merge has deleted or folded into another."""
        layers = self.layers
        if ino in layers.shared:
            return
        heir = layers.shared.resolve(ino)
        if layers.stub(ino) is not None:
            self.ignored_entries.move_out(ino, past)
        if heir != ino:
            self.files.relocate(ino, heir)

    def orphans(self) -> list[Ino]:
        return sorted({ino_in(key) for key, _ in self.layers.orphans.draft.scan(b"", b"\xff")})

    def _renumber_orphan(self, ino: Ino) -> Ino:
        """Gives an orphan and its handles a new number, since a named file has its old one again."""
        orphans, twin = self.layers.orphans, self.numbers.take()
        orphans.copy_inode(twin, orphans, ino)
        orphans.erase(ino)
        if ino in self._deleted_elsewhere:
            self._deleted_elsewhere[twin] = self._deleted_elsewhere.pop(ino)
        self.files.relocate(ino, twin)
        return twin

    def _released(self) -> None:
        """Reacts to a program finishing with something, which may have been withheld or kept for it."""
        if self.withheld:
            self._changed()
        elif self._kept:
            self._wake()

    def _changed(self) -> None:
        self.operations += 1
        if not self.is_dirty:
            self.is_dirty = True
            self._wake()
