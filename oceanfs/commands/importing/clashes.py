"""What `import` does where something is already there: the newer keeps the name, and the other becomes a copy.

A database with its log, a database's directory and a git directory are each kept whole, since a mix of two is neither.
"""

import stat
import time
from collections.abc import Iterator
from itertools import count

from blake3 import blake3

from oceanfs.commands.importing.report import ImportAction
from oceanfs.volume.companions import beside, companions
from oceanfs.volume.conflict import ConflictRecord, conflict_name, local_conflict_name
from oceanfs.volume.extents import agree_up_to
from oceanfs.volume.files import InodeCache
from oceanfs.volume.inode import Ino, Inode, InodeNumbers, Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.names import Names
from oceanfs.volume.records import Records
from oceanfs.volume.saves import heritable_lineage
from oceanfs.volume.units.repository import INDEX

FileSet = dict[bytes, Ino]
"""A file or directory under the empty suffix, and a database's companions under theirs."""


class ImportTarget:
    """The tree that an import writes to: a draft of the shared one."""

    def __init__(self, records: Records, numbers: InodeNumbers) -> None:
        self.records, self._numbers = records, numbers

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

    def __init__(self, target: ImportTarget, device: str, *, overwrites: bool) -> None:
        self._target, self._records, self._device, self._overwrites = target, target.records, device, overwrites

    def staging_link(self, link: Link) -> Link:
        """Returns a name under which an import waits until it is all there and can be compared."""
        return Link(link.parent, local_conflict_name(link.name, self._device, self._target.take_number()))

    def settle(self, link: Link, staged: Link, *, may_take_name: bool = True) -> tuple[ImportAction, Link | None]:
        """Returns what became of the staged side, and where the copy is."""
        present, imported = self._side_at(link), self._side_at(staged)
        if self._overwrites:
            self.replace(link, staged)
            return ImportAction.REPLACED, None
        if self._are_equal(present, imported):
            self._remove(staged)
            return ImportAction.UNCHANGED, None
        is_newer = may_take_name and self._age_of(imported) > self._age_of(present)
        loser, losers_link = (present, link) if is_newer else (imported, staged)
        copy = next(each for each in self._copy_links(link, loser) if self._is_free_for(each, loser))
        if is_kept_already := self._records.entry(*copy) is not None:
            self._remove(losers_link)
        else:
            self._rename(losers_link, copy)
        if is_newer:
            self._rename(staged, link)
        elif is_kept_already:
            return ImportAction.UNCHANGED, copy
        original = self._records.lineage_of(self._side_at(link)[b""])
        self._target.list_conflict(
            self._side_at(copy)[b""], ConflictRecord(original, link.name, copy.name, self._device)
        )
        return ImportAction.NEWER if is_newer else ImportAction.OLDER, copy

    def _side_at(self, link: Link) -> FileSet:
        ino = self._records.entry(*link)
        if ino is None:
            return {}
        return {b"": ino, **(companions(self._records, link) if self._records[ino].is_file else {})}

    def _copy_links(self, link: Link, side: FileSet) -> Iterator[Link]:
        """Yields names for a copy. They depend only on the side, so importing it again makes no second copy."""
        for attempt in count():
            tag = blake3(repr((self._age_of(side), attempt)).encode()).hexdigest(4)
            yield Link(link.parent, conflict_name(link.name, self._device, tag))

    def _is_free_for(self, link: Link, side: FileSet) -> bool:
        return not (present := self._side_at(link)) or self._are_equal(present, side)

    def _age_of(self, side: FileSet) -> tuple[int, int]:
        """Returns the files' newest time and their number. It skips git's index, which git rewrites even on reading."""
        files = [inode for path, inode in self._inodes_of(side).items() if path != b"/" + INDEX]
        return max((inode.mtime_ns for inode in files if not inode.is_directory), default=0), len(files)

    def _are_equal(self, one: FileSet, other: FileSet) -> bool:
        ours, theirs = self._inodes_of(one), self._inodes_of(other)
        if {path: _shape(inode) for path, inode in ours.items()} != {p: _shape(inode) for p, inode in theirs.items()}:
            return False
        contents = [(inode.content, theirs[path].content) for path, inode in ours.items()]
        return all(agree_up_to(self._records.node_store, mine, its, mine.size_bytes) for mine, its in contents)

    def _inodes_of(self, side: FileSet) -> dict[bytes, Inode]:
        """Maps each suffix or path to its inode. An empty companion, which even a reader makes, counts as none."""
        found = [(suffix, ino) for suffix, ino in side.items() if not suffix or self._records[ino].content.size_bytes]
        for path, ino in found:
            found += [(path + b"/" + name, child) for name, child in self._records.entries(ino)]
        return {path: self._records[ino] for path, ino in found}

    def replace(self, link: Link, staged: Link) -> None:
        records = self._records
        lineage = heritable_lineage(records, self._side_at(link)[b""])
        self._remove(link)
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

    def _remove(self, link: Link) -> None:
        for suffix, top in reversed(self._side_at(link).items()):
            for ino, each in reversed(list(self._records.subtree(top, beside(link, suffix)))):
                self._target.remove(ino, each)


def _shape(inode: Inode) -> tuple[int, int, int]:
    return stat.S_IFMT(inode.mode), inode.rdev, inode.content.size_bytes
