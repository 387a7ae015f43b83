"""The import that adoption runs. It writes a receipt for all that it takes, and carries on from earlier receipts."""

import os
import stat
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from blake3 import blake3

from oceanfs.blocks.names import MissingBlock, name_in
from oceanfs.blocks.store import RowChange
from oceanfs.commands.adoption.receipts import OriginalDigest, Receipt, Receipts, Source, stamp_of
from oceanfs.commands.adoption.survey import Survey
from oceanfs.commands.importing.clashes import ImportTarget
from oceanfs.commands.importing.host_tree import FileData, HostEntry, Piece
from oceanfs.commands.importing.importer import IgnoreFilter, Importer, ImportOptions
from oceanfs.commands.importing.report import ImportAction, ImportReport
from oceanfs.commands.importing.tree_import import TreeImport
from oceanfs.merge.units.sqlite_pages import Files, are_same_database
from oceanfs.runtime.gauge import Stage
from oceanfs.volume.companions import companions, data_of
from oceanfs.volume.extents import agree_up_to
from oceanfs.volume.inode import Content, Ino, Link
from oceanfs.volume.records import Records
from oceanfs.workspace.workspace import Workspace


@dataclass(frozen=True, slots=True)
class CopyPlan:
    """What one pass knows as it begins to copy."""

    receipts: Receipts
    survey: Survey
    stage: Stage
    salt: bytes
    """This is new for each mount. After a gap, an original's inode number may have gone to another file."""
    databases: dict[bytes, Files]
    """What this mount last took of each database that had a log, by the key of its receipt."""
    began_ns: int
    """When the user began to move in. What was written beneath the mount after that is a leftover."""
    top_mode: int | None
    """The directory's own mode if the user is moving in, and None if these files were only left there."""
    keeps_owners: bool


class AdoptingImport(TreeImport):
    """Imports one source, less what the volume has of it."""

    def __init__(
        self, workspace: Workspace, options: ImportOptions, report: ImportReport, plan: CopyPlan, source: Source
    ) -> None:
        super().__init__(workspace, options, report)
        self._plan, self._source = plan, source

    def _importer(self, target: ImportTarget, options: ImportOptions, ignores: IgnoreFilter | None) -> Importer:
        return _AdoptingImporter(target, options, self._report, ignores, self._plan, self._source)


class _AdoptingImporter(Importer):
    def __init__(
        self,
        target: ImportTarget,
        options: ImportOptions,
        report: ImportReport,
        ignores: IgnoreFilter | None,
        plan: CopyPlan,
        source: Source,
    ) -> None:
        super().__init__(target, options, report, ignores)
        self._plan, self._source = plan, source
        self._linked |= {identity: Ino(ino) for identity, ino in plan.survey.linked.items() if ino}
        self._digest = OriginalDigest({}, b"")
        self._taken: dict[bytes, Receipt] = {}
        self._earlier: dict[Link, bytes] = {}
        """The key of the receipt for each name that an earlier pass has taken."""
        self._unaltered: dict[bytes, Receipt] = {}
        """The earlier receipts of databases whose files have changed, and none of whose pages has."""

    def wants(self, source: bytes) -> bool:
        return source not in self._plan.survey.done and super().wants(source)

    def take(self, piece: Piece) -> None:
        if isinstance(piece, HostEntry):
            self._digest = OriginalDigest(piece.xattrs, piece.target)
        super().take(piece)
        if isinstance(piece, FileData) and self._file is not None:
            self._digest.add(piece)
            self._plan.stage.done += len(piece.data)

    def rows_to_log(self) -> list[RowChange]:
        rows = [self._plan.receipts.table.put(key, self._completed(key, each)) for key, each in self._taken.items()]
        self._taken = {}
        return [*rows, *super().rows_to_log()]

    def carry_over(self, records: Records, counterpart: Callable[[Ino], Ino | None]) -> None:
        self._taken = {key: replace(each, ino=counterpart(Ino(each.ino)) or 0) for key, each in self._taken.items()}
        super().carry_over(records, counterpart)

    def _completed(self, key: bytes, receipt: Receipt) -> Receipt:
        """Adds to a receipt where the original has ended up, and what is there."""
        if (earlier := self._unaltered.get(key)) is not None:
            return replace(receipt, ino=earlier.ino, written=earlier.written)
        records, ino = self._records, Ino(receipt.ino)
        self._plan.databases.pop(key, None)
        if ino not in records and (ino := self._clashes.absorbed.get(ino, ino)) not in records:
            return replace(receipt, ino=0)
        if records[ino].is_file and len(files := data_of(records, ino)) > 1:
            self._plan.databases[key] = files
        return replace(receipt, ino=ino, written=self._written(ino))

    def _note_taken(self, entry: HostEntry, ino: Ino) -> None:
        self._taken[self._key_of(entry)] = Receipt(stamp_of(entry.status), self._digest.value(), ino, b"")

    def _add_directory(self, entry: HostEntry, occupant: Ino | None) -> None:
        """Goes on in the directory that an earlier pass began. Half a repository is not to be compared as a whole."""
        receipt = self._plan.receipts.by_key.get(self._key_of(entry))
        ino = (receipt and self._inode_of(receipt)) or occupant
        if ino is not None and (receipt is not None or self._source.held_in_boot is not None):
            self._enter(entry, ino)
        else:
            super()._add_directory(entry, occupant)

    def _add(self, entry: HostEntry, content: Content, size_bytes: int | None = None) -> None:
        if (key := self._key_of(entry)) in self._plan.receipts.by_key:
            self._earlier[Link(self._directories[-1].ino, self._name_of(entry))] = key
        linked = self._linked.get(identity := (entry.status.st_dev, entry.status.st_ino))
        if linked is not None and linked in self._records and not self._holds(linked, content):
            del self._linked[identity]  # It has changed since its other name was read, here or in the volume.
        super()._add(entry, content, size_bytes)

    def _holds(self, ino: Ino, content: Content) -> bool:
        held = self._records[ino].content
        return held == content or agree_up_to(self._node_store, held, content, max(held.size_bytes, content.size_bytes))

    def _settle(self, link: Link, staged: Link, changed_ns: int = 0) -> tuple[ImportAction, Link | None]:
        """An original that has changed replaces what was taken of it before, unless that has been changed too.

        Then it gets a copy of its own to replace from now on, or two busy writers would make a new copy in each pass.
        """
        imported = self._records.entry(*staged)
        assert imported is not None
        if (key := self._earlier.get(link)) is None:
            is_leftover = self._plan.began_ns < self._records[imported].mtime_ns <= time.time_ns()
            return self._clashes.settle(link, staged, changed_ns, may_take_name=not is_leftover)
        ino = self._inode_of(receipt := self._plan.receipts.by_key[key])
        place = None if ino is None else link if self._records.entry(*link) == ino else self._records.first_link(ino)
        is_as_taken = ino is not None and (self._written(ino) == receipt.written or self._has_pages_taken(ino, key))
        if ino is None or place is None or not (is_as_taken or self._has_grown(ino, staged)):
            if self._has_pages_taken(imported, key):
                self._clashes.remove(staged)
                self._unaltered[key] = receipt
                return ImportAction.UNCHANGED, None
            return self._clashes.settle(link, staged, may_take_name=False)
        conflict = self._records.conflict(ino)
        self._clashes.replace(place, staged)
        if conflict is not None and (new := self._records.entry(*place)) is not None:
            self._target.list_conflict(new, conflict)
        return ImportAction.REPLACED, None

    def _has_pages_taken(self, ino: Ino, key: bytes) -> bool:
        """Whether a database is the one that was last taken. A reader's checkpoint changes its files and no page."""
        if (taken := self._plan.databases.get(key)) is None or not self._records[ino].is_file:
            return False
        try:
            return are_same_database(self._node_store, taken, data_of(self._records, ino))
        except MissingBlock:
            if all(self._node_store.store.catalog.has(name_in(each.ref)) for each in taken.values() if each.ref):
                raise
            return False  # What was taken has been collected since.

    def _has_grown(self, ino: Ino, staged: Link) -> bool:
        records = self._records
        old, new = records[ino].content, records[records.entry(*staged) or ino].content
        is_plain = records[ino].is_file and not companions(records, records.first_link(ino))
        return is_plain and agree_up_to(records.node_store, old, new, old.size_bytes)

    def _written(self, ino: Ino) -> bytes:
        records = self._records
        contents = data_of(records, ino) if records[ino].is_file else records[ino].content
        return blake3(self._plan.salt + repr(contents).encode()).digest(16)

    def _put(self, ino: Ino, entry: HostEntry, content: Content) -> None:
        super()._put(ino, entry, content)
        inode, owner = self._records[ino], self.options.owner
        if entry.path == self._source.top and self._plan.top_mode is not None:
            self._records.put_inode(ino, inode._replace(mode=stat.S_IFDIR | self._plan.top_mode))
        elif not self._plan.keeps_owners and entry.status.st_uid != os.getuid():
            mode = inode.mode if inode.is_directory else inode.mode & ~(stat.S_ISUID | stat.S_ISGID)
            uid, gid = owner.stored_uid(owner.uid), owner.stored_gid(owner.gid)
            self._records.put_inode(ino, inode._replace(mode=mode, uid=uid, gid=gid))

    def _key_of(self, entry: HostEntry) -> bytes:
        return self._source.key_of(entry.path, entry.status)

    def _inode_of(self, receipt: Receipt) -> Ino | None:
        ino = self._records.resolve(Ino(receipt.ino)) if receipt.ino else None
        return ino if ino is not None and ino in self._records else None
