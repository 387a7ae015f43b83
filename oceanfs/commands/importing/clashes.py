"""What `import` does where something is already there: the newer keeps the name, and the other becomes a copy.

A database with its log, a database's directory and a git directory are each kept whole, since a mix of two is neither.
"""

import stat
import time
from collections.abc import Iterator, Sequence
from itertools import count

from blake3 import blake3

from oceanfs.commands.importing.report import ImportAction
from oceanfs.merge.attributes import unite_attributes
from oceanfs.merge.units.sqlite_pages import are_same_database
from oceanfs.volume.companions import beside, companions, data_of
from oceanfs.volume.conflict import ConflictRecord, conflict_name, local_conflict_name
from oceanfs.volume.editors import last_writer
from oceanfs.volume.extents import agree_up_to
from oceanfs.volume.files import InodeCache
from oceanfs.volume.inode import Ino, Inode, InodeNumbers, Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.names import Names
from oceanfs.volume.records import Records
from oceanfs.volume.saves import heritable_lineage
from oceanfs.volume.units.repository import INDEX

UNKNOWN_DEVICE = "unknown"
"""Stands for the writer of a file that records none, as those of 0.1.0 do not."""

FileSet = dict[bytes, Ino]
"""A file or directory under the empty suffix, and a database's companions under theirs."""


class ImportTarget:
    """The tree that an import writes to: a draft of the shared one."""

    def __init__(self, records: Records, numbers: InodeNumbers, writers: Sequence[str] = ()) -> None:
        self.records, self._numbers, self.writers = records, numbers, writers
        """The `writers` are the devices that may have written what is in the tree."""

    def take_number(self) -> Ino:
        return self._numbers.take()

    def link(self, ino: Ino, link: Link, now_ns: int | None = None) -> None:
        self.records.link(ino, link, now_ns)

    def touch(self, link: Link) -> None:
        """Notes that the name, or what it names, has changed. Only the local tree needs to know."""

    def remove(self, ino: Ino, link: Link) -> None:
        self.records.remove(ino, link)

    def list_conflict(self, copy: Ino, conflict: ConflictRecord) -> None:
        self.records.set_conflict(copy, conflict)

    def continue_lineage(self, ino: Ino, lineage: Ino) -> None:
        self.records.continue_lineage(ino, lineage)


class LocalTarget(ImportTarget):
    """The local tree, which is changed in place under the mount, and is never merged."""

    def __init__(self, layers: Layers, names: Names, cache: InodeCache, numbers: InodeNumbers) -> None:
        super().__init__(layers.local, numbers)
        self._layers, self._names, self._cache = layers, names, cache

    def take_number(self) -> Ino:
        return self._numbers.take(local=True)

    def link(self, ino: Ino, link: Link, now_ns: int | None = None) -> None:
        self._layers.link(ino, link, now_ns)
        self.touch(link)

    def touch(self, link: Link) -> None:
        self._cache.name_changed(link)

    def remove(self, ino: Ino, link: Link) -> None:
        self._names.remove(link, time.time_ns(), directory=self.records[ino].is_directory)
        self.touch(link)

    def list_conflict(self, copy: Ino, conflict: ConflictRecord) -> None:
        pass

    def continue_lineage(self, ino: Ino, lineage: Ino) -> None:
        pass


class ClashResolver:
    """Compares what was imported with what had the same name, and keeps one of them or both."""

    def __init__(self, target: ImportTarget, device: str, *, overwrites: bool, is_leftover: bool = False) -> None:
        """What `is_leftover` takes no name from what is there, and changes none of its attributes."""
        self._target, self._records, self._device = target, target.records, device
        self._overwrites, self._is_leftover = overwrites, is_leftover
        self.absorbed: dict[Ino, Ino] = {}
        """For each imported inode that was dropped, the equal one that stays."""

    def staging_link(self, link: Link) -> Link:
        """Returns a name under which an import waits until it is all there and can be compared."""
        return Link(link.parent, local_conflict_name(link.name, self._device, self._target.take_number()))

    def settle(
        self, link: Link, staged: Link, changed_ns: int = 0, *, may_take_name: bool = True
    ) -> tuple[ImportAction, Link | None]:
        """Returns what became of the staged side, and where the copy is. `changed_ns` is the ctime of its source."""
        present, imported = self._side_at(link), self._side_at(staged)
        if self._overwrites:
            self.replace(link, staged)
            return ImportAction.REPLACED, None
        if self._are_equal(present, imported):
            return self._absorb(link, staged, changed_ns), None
        is_newer = may_take_name and not self._is_leftover and self._age_of(imported) > self._age_of(present)
        loser, losers_link = (present, link) if is_newer else (imported, staged)
        writer, copy = self._place_for_copy(link, loser, self._writer_of(present) if is_newer else self._device)
        if is_kept_already := self._records.entry(*copy) is not None:
            self._absorb(copy, losers_link, 0)
        else:
            self._rename(losers_link, copy)
        if is_newer:
            self._rename(staged, link)
        elif is_kept_already:
            return ImportAction.UNCHANGED, copy
        original = self._records.lineage_of(self._side_at(link)[b""])
        self._target.list_conflict(self._side_at(copy)[b""], ConflictRecord(original, link.name, copy.name, writer))
        return ImportAction.NEWER if is_newer else ImportAction.OLDER, copy

    def unite(self, ino: Ino, imported: Ino, changed_ns: int) -> bool:
        """Adds an imported inode's attributes, and its times if those changed later. Returns whether any gave way."""
        records, source = self._records, self._records[imported]
        if self._is_leftover:
            return False
        if is_later := changed_ns > records[ino].ctime_ns:
            times = records[ino]._replace(atime_ns=source.atime_ns, mtime_ns=source.mtime_ns, ctime_ns=source.ctime_ns)
            records.put_inode(ino, times)
        return unite_attributes(records, ino, records, imported, is_later=is_later)

    def _absorb(self, kept: Link, dropped: Link, changed_ns: int) -> ImportAction:
        """Makes one of two equal sides."""
        staying, has_narrowed = self._inos_of(self._side_at(kept)), False
        for path, ino in self._inos_of(self._side_at(dropped)).items():
            if path in staying:
                has_narrowed |= self.unite(staying[path], ino, changed_ns)
                self.absorbed[ino] = staying[path]
        self._target.touch(kept)
        self.remove(dropped)
        return ImportAction.NARROWED if has_narrowed else ImportAction.UNCHANGED

    def _side_at(self, link: Link) -> FileSet:
        ino = self._records.entry(*link)
        if ino is None:
            return {}
        return {b"": ino, **(companions(self._records, link) if self._records[ino].is_file else {})}

    def _writer_of(self, side: FileSet) -> str:
        """Returns the device that wrote the newest of the files."""
        if len(writers := self._target.writers) <= 1:
            return self._device
        inodes = self._inodes_of(side)
        newest = max(inodes, key=lambda path: (not inodes[path].is_directory, inodes[path].mtime_ns))
        return last_writer(inodes[newest], writers) or UNKNOWN_DEVICE

    def _place_for_copy(self, link: Link, side: FileSet, writer: str) -> tuple[str, Link]:
        """Returns the device and the name of an equal copy that is there, or else `writer` and a free name."""
        for tag in self._tags_for(side):
            devices = writer, self._device, *self._target.writers, UNKNOWN_DEVICE
            places = {device: Link(link.parent, conflict_name(link.name, device, tag)) for device in devices}
            for device, place in places.items():
                if (copy := self._side_at(place)) and self._are_equal(copy, side):
                    return device, place
            if not self._side_at(places[writer]):
                break
        return writer, places[writer]

    def _tags_for(self, side: FileSet) -> Iterator[str]:
        """Yields tags for a copy's name. They depend only on the side, so importing it again makes no second copy."""
        age = self._age_of(side)
        return (blake3(repr((age, attempt)).encode()).hexdigest(4) for attempt in count())

    def _age_of(self, side: FileSet) -> tuple[int, int]:
        """Returns the files' newest time and their number. It skips git's index, which git rewrites even on reading."""
        files = [inode for path, inode in self._inodes_of(side).items() if path != b"/" + INDEX]
        return max((inode.mtime_ns for inode in files if not inode.is_directory), default=0), len(files)

    def _are_equal(self, one: FileSet, other: FileSet) -> bool:
        records, ours, theirs = self._records, self._inodes_of(one), self._inodes_of(other)
        if len(one) + len(other) > 2:
            databases = data_of(records, one[b""]), data_of(records, other[b""])
            if are_same_database(records.node_store, *databases):
                return ours[b""].is_file and theirs[b""].is_file
        if {path: _shape(inode) for path, inode in ours.items()} != {p: _shape(inode) for p, inode in theirs.items()}:
            return False
        contents = [(inode.content, theirs[path].content) for path, inode in ours.items()]
        return all(agree_up_to(self._records.node_store, mine, its, mine.size_bytes) for mine, its in contents)

    def _inodes_of(self, side: FileSet) -> dict[bytes, Inode]:
        return {path: self._records[ino] for path, ino in self._inos_of(side).items()}

    def _inos_of(self, side: FileSet) -> dict[bytes, Ino]:
        """Maps each suffix or path to its inode. An empty companion, which even a reader makes, counts as none."""
        found = [(suffix, ino) for suffix, ino in side.items() if not suffix or self._records[ino].content.size_bytes]
        for path, ino in found:
            found += [(path + b"/" + name, child) for name, child in self._records.entries(ino)]
        return dict(found)

    def replace(self, link: Link, staged: Link) -> None:
        records = self._records
        lineage = heritable_lineage(records, self._side_at(link)[b""])
        self.remove(link)
        self._rename(staged, link)
        ino = self._side_at(link)[b""]
        if lineage is not None and records[ino].is_file and records[ino].links == 1:
            self._target.continue_lineage(ino, lineage)

    def _rename(self, old: Link, new: Link) -> None:
        for suffix, ino in self._side_at(old).items():
            self._records.unlink(ino, beside(old, suffix))
            self._target.touch(beside(old, suffix))
            if (stale := self._records.entry(*beside(new, suffix))) is not None:
                self._target.remove(stale, beside(new, suffix))
            self._target.link(ino, beside(new, suffix))

    def remove(self, link: Link) -> None:
        for suffix, top in reversed(self._side_at(link).items()):
            for ino, each in reversed(list(self._records.subtree(top, beside(link, suffix)))):
                self._target.remove(ino, each)


def _shape(inode: Inode) -> tuple[int, int, int]:
    return stat.S_IFMT(inode.mode), inode.rdev, inode.content.size_bytes
