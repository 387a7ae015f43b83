"""Turns the pieces of a tree of this machine into inodes, in the shared tree or the local one."""

import codecs
import os
import stat
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from oceanfs.api.files import Skipped
from oceanfs.blocks.store import RowChange
from oceanfs.btree.tree import Tree
from oceanfs.commands.importing.clashes import ClashResolver, ImportTarget
from oceanfs.commands.importing.host_tree import EndOfDirectory, EndOfFile, FileData, HostEntry, Piece
from oceanfs.commands.importing.report import ImportAction, ImportReport
from oceanfs.errors import OceanError
from oceanfs.volume.acl import Acls, stored_xattr
from oceanfs.volume.companions import SUFFIXES, beside
from oceanfs.volume.file_draft import FileDraft, content_of
from oceanfs.volume.files import Files
from oceanfs.volume.ignore_scope import IgnoreScope, IgnoreScopes, ScopeListing
from oceanfs.volume.inode import ROOT, Content, FsError, Ino, Inode, Link, Owner, clamp_time, own_directory
from oceanfs.volume.layers import Layers
from oceanfs.volume.names import Names, check_name
from oceanfs.volume.records import Records
from oceanfs.volume.units.directory_database import is_whole_database
from oceanfs.volume.units.lmdb_file import DATA_FILE
from oceanfs.volume.units.repository import DOT_GIT, GIT_DIRECTORY_NAMES, INDEX, is_git_directory


@dataclass(frozen=True, slots=True)
class ImportOptions:
    """What holds for the whole of one import."""

    owner: Owner
    device: str
    avoid: Mapping[bytes, str]
    """Paths of this machine that are not to be touched, each with the reason."""
    overwrites: bool
    is_dry_run: bool
    is_leftover: bool = False
    """Whether the files were written in ignorance of the volume's, which therefore keep their names and attributes."""


class ImportPlace(NamedTuple):
    """A path of this machine to import, and where in the volume it goes."""

    source: bytes
    path: bytes
    """The destination, from the volume's root."""
    parent: Ino
    names: tuple[bytes, ...]
    """The names that lead from `parent` down to the destination."""
    is_staged: bool = False
    """Whether `parent` may yet be dropped, for being equal to what is there."""
    is_inner: bool = False
    """Whether `parent` was imported too, and so keeps the time that it was given."""


class IgnoreFilter:
    """Says which names stay on this device."""

    def __init__(self, layers: Layers, names: Names) -> None:
        self._layers, self._names, self._scopes = layers, names, IgnoreScopes(layers, Files(layers))

    def is_ignored(self, scope: IgnoreScope, parent: Ino, name: bytes, mode: int) -> bool:
        """A name that exists already stays in the tree that it is in, as it would for `cp`."""
        if self._layers.local.entry(parent, name) is not None:
            return True
        if stat.S_ISREG(mode) and self._names.is_scratch(self._layers, Link(parent, name)):
            return True
        is_matched = scope.excluding(name, is_directory=stat.S_ISDIR(mode)) is not None
        return is_matched and self._layers.shared.entry(parent, name) is None

    def shared_entry(self, parent: Ino, name: bytes) -> Ino | None:
        return self._layers.shared.entry(parent, name)

    def scope_of(self, above: IgnoreScope | None, name: bytes, ino: Ino, entry: HostEntry | None) -> IgnoreScope:
        """Combines the `.gitignore` that is there with the one that is being imported. The root has no `above`."""
        listing = present = self._scopes.listing(ino)
        if entry is not None:
            listing = ScopeListing(
                lambda name: name in entry.names or present.has(name),
                lambda: b"\n".join(filter(None, [present.gitignore(), entry.gitignore.removeprefix(codecs.BOM_UTF8)])),
            )
        return self._scopes.top(self._names.ignores).listed(listing) if above is None else above.below(name, listing)


@dataclass(slots=True)
class _Directory:
    ino: Ino
    path: bytes
    scope: IgnoreScope | None
    present: Ino
    """The directory that had this path before, if one did. It differs from `ino` below a staged directory."""
    names: frozenset[bytes] = frozenset()
    is_staged: bool = False
    """Whether this directory, or one above it, is waiting to be compared as a whole."""
    staged: dict[bytes, Link] = field(default_factory=dict)
    """Where databases wait for their companions, and directories until they are whole, by their intended names."""


class Importer:
    """Writes the pieces from `read_tree` into a tree.

    A file gets its name only once all of it has been read, so an interrupted import leaves no half files. A step may
    fail for a missing block and be run again, so each changes the tree first and this object last.
    """

    def __init__(
        self, target: ImportTarget, options: ImportOptions, report: ImportReport, ignores: IgnoreFilter | None
    ) -> None:
        """Without `ignores`, it takes every name."""
        self._target, self._records, self._node_store = target, target.records, target.records.node_store
        self.options, self._report, self._ignores = options, report, ignores
        self._clashes = ClashResolver(
            target, options.device, overwrites=options.overwrites, is_leftover=options.is_leftover
        )
        self._directories: list[_Directory] = []
        """The directory that the top goes into, and then each from the top down to the one being read."""
        self._top_name, self._is_inner = b"", False
        self._linked: dict[tuple[int, int], Ino] = {}
        self._file: tuple[HostEntry, FileDraft] | None = None
        self._unwanted: bytes | None = None
        self.ignored: list[ImportPlace] = []
        self.indexes: list[Link] = []
        """The files that may be git's index."""
        self.repositories: list[ImportPlace] = []
        """The git repositories that the volume has too. They are left out, to be merged."""

    @property
    def is_staging(self) -> bool:
        return any(directory.staged for directory in self._directories)

    def wants(self, source: bytes) -> bool:
        """Returns False at and below the path of this machine that it last turned down."""
        return self._unwanted is None or not (source + b"/").startswith(self._unwanted + b"/")

    def make_parents(self, place: ImportPlace) -> None:
        records, now_ns = self._records, time.time_ns()
        directory = self._entered(None, b"", place.parent, None)
        for depth, name in enumerate(place.names[:-1]):
            if self._is_ignored(directory, name, stat.S_IFDIR):
                self.ignored.append(place._replace(parent=directory.ino, names=place.names[depth:]))
                self._unwanted = place.source
                return
            if (child := records.entry(directory.ino, name)) is None:
                records.put_inode(child := self._target.take_number(), own_directory(now_ns))
                self._target.link(child, Link(directory.ino, name), now_ns)
            if not records[child].is_directory:
                raise OceanError(f"{os.fsdecode(name)!r} in the volume is not a directory; choose another path.")
            directory = self._entered(directory, name, child, None)
        directory.path, self._top_name = os.path.split(place.path)
        directory.is_staged = place.is_staged
        self._directories, self._is_inner = [directory], place.is_inner

    def take(self, piece: Piece) -> None:
        match piece:
            case HostEntry() if self.wants(piece.path):
                self._begin(piece)
            case FileData(offset, data) if self._file is not None:
                self._file[1].write(offset, data)
            case EndOfFile(size_bytes) if self._file is not None:
                self._file[1].truncate(size_bytes)
                self._add(self._file[0], self._file[1].content())
                self._file = None
            case EndOfDirectory(depth) if depth == len(self._directories) - 2:
                self._settle_staged(self._directories[-1])
                self._directories.pop()
            case Skipped() if self.wants(os.fsencode(piece.path)):
                self._file = None
                self._report.skipped.append(piece)

    def finish(self) -> None:
        for directory in self._directories:
            self._settle_staged(directory)

    def rows_to_log(self) -> list[RowChange]:
        """Returns what a subclass wants logged with all that it has taken since the last call."""
        self._clashes.absorbed.clear()
        return []

    def carry_over(self, records: Records, counterpart: Callable[[Ino], Ino | None]) -> None:
        """Has what was imported refer to the tree that it has since been merged into."""
        self._records = records
        self.ignored = [each._replace(parent=counterpart(each.parent) or each.parent) for each in self.ignored]
        self.indexes = [Link(parent, each.name) for each in self.indexes if (parent := counterpart(each.parent))]

    def _note_taken(self, entry: HostEntry, ino: Ino) -> None:
        """Tells a subclass which inode an entry has become. A staged one may yet be dropped."""

    def _settle(self, link: Link, staged: Link, changed_ns: int = 0) -> tuple[ImportAction, Link | None]:
        return self._clashes.settle(link, staged, changed_ns)

    def _begin(self, entry: HostEntry) -> None:
        parent, name, mode = self._directories[-1], self._name_of(entry), entry.status.st_mode
        occupant = self._records.entry(parent.ino, name) if name else ROOT
        if name and self._is_ignored(parent, name, mode):
            path = os.path.join(parent.path, name)
            self.ignored.append(ImportPlace(entry.path, path, parent.ino, (name,), parent.is_staged, entry.depth > 0))
            self._unwanted = entry.path
        elif occupant is not None and self._records[occupant].is_directory != stat.S_ISDIR(mode):
            kind = "a file" if stat.S_ISDIR(mode) else "a directory"
            self._report.skipped.append(Skipped(os.fsdecode(entry.path), f"the volume has {kind} of that name"))
            self._unwanted = entry.path
        elif stat.S_ISDIR(mode):
            self._add_directory(entry, occupant)
        elif not stat.S_ISREG(mode):
            self._add(entry, content_of(self._node_store, entry.target))
        elif self.options.is_dry_run and occupant is None and not (parent.is_staged or parent.staged):
            self._add(entry, Content(), min(entry.status.st_size, 512 * entry.status.st_blocks))
            self._unwanted = entry.path  # there is nothing to compare it with
        else:
            self._file = entry, FileDraft(self._node_store, Content())

    def _add_directory(self, entry: HostEntry, occupant: Ino | None) -> None:
        parent, name = self._directories[-1], self._name_of(entry)
        link, ino, staged = Link(parent.ino, name), occupant, None
        if occupant is not None and self._are_repositories(occupant, entry):
            self._take_attributes(entry, occupant)
            path = os.path.join(parent.path, name)
            self.repositories.append(ImportPlace(entry.path, path, ROOT, names_in(path), True, entry.depth > 0))
            self._unwanted = entry.path
            return
        if occupant is not None and name and _are_one_kind_of_whole(self._records, occupant, entry.names):
            ino, staged = None, self._clashes.staging_link(link)
        if is_new := ino is None:
            self._put(ino := self._target.take_number(), entry, Content())
            self._target.link(ino, staged or link, self._link_time_ns(entry))
        else:
            self._take_attributes(entry, ino)
        directory = self._enter(entry, ino)
        if staged is not None:
            parent.staged[name], directory.is_staged = staged, True
        self._note_taken(entry, ino)
        self._count(directory, directory.path, 0, is_added=is_new)

    def _enter(self, entry: HostEntry, ino: Ino) -> _Directory:
        name = self._name_of(entry)
        directory = self._entered(self._directories[-1] if name else None, name, ino, entry)
        directory.is_staged = self._directories[-1].is_staged
        self._directories.append(directory)
        return directory

    def _add(self, entry: HostEntry, content: Content, size_bytes: int | None = None) -> None:
        """Adds anything but a directory."""
        records, status, parent, name = self._records, entry.status, self._directories[-1], self._name_of(entry)
        link, identity = Link(parent.ino, name), (status.st_dev, status.st_ino)
        staged = self._staged_companion(parent, name)
        if is_main := staged is None and records.entry(*link) is not None:
            staged = self._clashes.staging_link(link)
        if (ino := self._linked.get(identity)) is None or ino not in records:
            self._put(ino := self._target.take_number(), entry, content)
        self._target.link(ino, staged or link, self._link_time_ns(entry))
        if is_main and staged is not None and any(name + suffix in parent.names for suffix in SUFFIXES):
            parent.staged[name] = staged
        elif is_main and staged is not None:
            action, copy = self._settle(link, staged, status.st_ctime_ns)
            ino = self._clashes.absorbed.get(ino, ino) if copy is None else ino
            self._note(parent, name, action, copy)
        if status.st_nlink > 1:
            self._linked[identity] = ino
        self._note_taken(entry, ino)
        if name == INDEX:
            self.indexes.append(link)
        size_bytes = content.stored_bytes * stat.S_ISREG(status.st_mode) if size_bytes is None else size_bytes
        self._count(parent, os.path.join(parent.path, name), size_bytes, is_added=staged is None)

    def _staged_companion(self, parent: _Directory, name: bytes) -> Link | None:
        for suffix in SUFFIXES:
            main = parent.staged.get(name.removesuffix(suffix))
            if main is not None and (ino := self._records.entry(*main)) and self._records[ino].is_file:
                return beside(main, suffix)
        return None

    def _settle_staged(self, directory: _Directory) -> None:
        results = {name: self._settle(Link(directory.ino, name), at) for name, at in directory.staged.items()}
        for name, (action, copy) in results.items():
            self._note(directory, name, action, copy)
        directory.staged.clear()

    def _entered(self, above: _Directory | None, name: bytes, ino: Ino, entry: HostEntry | None) -> _Directory:
        entry_in = self._records.entry if self._ignores is None else self._ignores.shared_entry
        present = ino if above is None else entry_in(above.present, name) or ino
        outer = None if above is None else above.scope
        scope = None if self._ignores is None else self._ignores.scope_of(outer, name, present, entry)
        names = frozenset() if entry is None else entry.names
        if above is None:
            return _Directory(ino, b"", scope, present, names)
        return _Directory(ino, os.path.join(above.path, name), scope, present, names)

    def _is_ignored(self, parent: _Directory, name: bytes, mode: int) -> bool:
        if self._ignores is None or parent.scope is None:
            return False
        return self._ignores.is_ignored(parent.scope, parent.present, name, mode)

    def _link_time_ns(self, entry: HostEntry) -> int | None:
        return None if entry.depth or self._is_inner else time.time_ns()

    def _name_of(self, entry: HostEntry) -> bytes:
        """Returns the entry's name in the volume, which is empty for the root."""
        return os.path.basename(entry.path) if entry.depth else self._top_name

    def _are_repositories(self, present: Ino, entry: HostEntry) -> bool:
        """Whether both are working trees, or both bare repositories, and so can be merged in git's terms."""
        if self._ignores is None or self.options.overwrites or self.options.is_leftover:
            return False
        if DOT_GIT in entry.names:
            return self._records.entry(present, DOT_GIT) is not None
        is_bare = entry.names.issuperset(GIT_DIRECTORY_NAMES) and self._name_of(entry) not in (b"", DOT_GIT)
        return is_bare and is_git_directory(self._records, present)

    def _take_attributes(self, entry: HostEntry, ino: Ino) -> None:
        """Gives a directory that is there the entry's attributes too. An unused destination gets those alone."""
        records, parent, name = self._records, self._directories[-1], self._name_of(entry)
        is_unused = not (entry.depth or records[ino].children) and records[ino].mode & stat.S_IROTH
        self._target.touch(Link(parent.ino, name))
        if self.options.overwrites or (is_unused and not self.options.is_leftover):
            self._put(ino, entry, Content())
            return
        self._put(imported := self._target.take_number(), entry, Content())
        changed_ns = entry.status.st_ctime_ns if records[ino].children else time.time_ns()
        has_narrowed = self._clashes.unite(ino, imported, changed_ns)
        records.erase(imported)
        if has_narrowed and not parent.is_staged:
            self._report.note(ImportAction.NARROWED, os.path.join(parent.path, name).rstrip(b"/"))

    def _note(self, parent: _Directory, name: bytes, action: ImportAction, copy: Link | None) -> None:
        if action is ImportAction.NARROWED:
            self._report.counts[ImportAction.UNCHANGED] += 1
        copy_path = None if copy is None or action is ImportAction.UNCHANGED else os.path.join(parent.path, copy.name)
        self._report.note(action, os.path.join(parent.path, name), copy_path)

    def _count(self, directory: _Directory, path: bytes, size_bytes: int, *, is_added: bool) -> None:
        self._report.entries += 1
        self._report.size_bytes += size_bytes
        if is_added and self._ignores is not None and not directory.is_staged:
            self._report.note(ImportAction.ADDED, path)

    def _put(self, ino: Ino, entry: HostEntry, content: Content) -> None:
        status, owner = entry.status, self.options.owner
        inode = (self._records.inode(ino) or Inode(0, 0, 0, 0, 0, 0))._replace(
            mode=status.st_mode,
            uid=owner.stored_uid(status.st_uid),
            gid=owner.stored_gid(status.st_gid),
            atime_ns=clamp_time(status.st_atime_ns),
            mtime_ns=clamp_time(status.st_mtime_ns),
            ctime_ns=time.time_ns(),
            rdev=status.st_rdev,
            content=content,
        )
        self._records.put_inode(ino, inode)
        Acls().put(self._records, ino)  # The new mode must not become the mask of an ACL that the source lacks.
        for name, value in entry.xattrs.items():
            self._records.set_xattr(ino, name, stored_xattr(name, value, owner))


def names_in(path: bytes) -> tuple[bytes, ...]:
    """Splits a path of the volume, and refuses one that it cannot have."""
    names = tuple(path.split(b"/")) if path else ()
    for name in names:
        try:
            check_name(name)
        except FsError:
            raise OceanError(f"{os.fsdecode(name)!r} cannot be a name in the volume; choose another.") from None
    return names


def _are_one_kind_of_whole(records: Records, present: Ino, names: frozenset[bytes]) -> bool:
    """Whether a directory, and one of this machine with these names in it, are both git's or both a database's."""
    kinds = [is_one for is_one in (is_git_directory, is_whole_database) if is_one(records, present)]
    if not kinds:
        return False
    model, top, child = Records(Tree(records.node_store)), Ino(2), Ino(3)
    for ino in (ROOT, top, child):
        model.put_inode(ino, own_directory(0))
    model.link(top, Link(ROOT, b"top"))
    if (data := records.entry(present, DATA_FILE)) is not None:
        model.copy_inode(child, records, data)  # LMDB is told from other such files by its content
    for name in names:
        model.link(child, Link(top, name))
    return any(is_one(model, top) for is_one in kinds)
