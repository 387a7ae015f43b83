"""Keeps the working copy on disk, as two roots and the edits made to them since.

`fsync` appends edits instead of rewriting tree nodes. That costs what changed, and reads no block, so it never
waits for the network.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from oceanfs.blocks.names import MissingBlock, SealedRoot
from oceanfs.blocks.store import RowChange
from oceanfs.blocks.table import ScratchTable, Table
from oceanfs.btree.draft import Draft
from oceanfs.btree.nodes import Node, NodeStore, Value
from oceanfs.btree.tree import Edit, Tree
from oceanfs.encoding.shapes import ADDED
from oceanfs.volume.append_log import AppendLog
from oceanfs.volume.inode import Ino

_PAGE_EDITS = 512


@dataclass(frozen=True, slots=True)
class WorkingTrees:
    """The working copy's shared and local trees, written out."""

    shared: Tree
    local: Tree
    withheld: Sequence[Edit] = ()
    """The edits of the shared tree that are not to be published yet."""
    withheld_inodes: frozenset[Ino] = frozenset()


@dataclass(frozen=True, slots=True)
class _SavedRoots:
    shared: SealedRoot
    local: SealedRoot | None
    first_entry: int | None = field(default=None, metadata=ADDED)
    """The number of the first entry to replay on these roots. After damage, it shows which are missing or outdated."""


@dataclass(frozen=True, slots=True)
class _JournalEntry:
    """The edits of one `fsync`, in pages. A page is a leaf whose values have a leading byte, or are empty to delete."""

    shared: tuple[SealedRoot, ...]
    local: tuple[SealedRoot, ...]


class Journal:
    """The stored roots of the working copy, and the log of edits to replay on them."""

    def __init__(self, node_store: NodeStore) -> None:
        self._node_store, self._store, self._secret = node_store, node_store.store, node_store.secret
        self._checkout = Table(self._store, "checkout", _SavedRoots)
        self._entries = ScratchTable(self._store, "journal", _JournalEntry)
        self._first = saved.first_entry if (saved := self._checkout.get()) else None
        self._next = max([self._first or 0, *(int.from_bytes(key) + 1 for key in self._entries.keys_from())])
        self.appends = AppendLog(node_store)

    def trees(self) -> WorkingTrees | None:
        saved = self._checkout.get()
        if saved is None:
            return None
        local = Tree(self._node_store, saved.local.open(self._secret)) if saved.local else Tree(self._node_store)
        return WorkingTrees(Tree(self._node_store, saved.shared.open(self._secret)), local)

    def replay(self, shared: Draft, local: Draft) -> None:
        """Stops at an entry that damage has taken, and drops the rest, whose edits may rest on that one's."""
        keys, expected = list(self._entries.keys_from((self._first or 0).to_bytes(8))), self._first
        for count, key in enumerate(keys):
            # A write that a full disk refused also leaves a number out.
            is_out_of_turn = expected not in (None, int.from_bytes(key)) and self._store.loss_found_s is not None
            if is_out_of_turn or not self._apply(self._entries[key], shared, local):
                self._store.note_loss([*map(self._entries.delete, keys[count:]), *self.appends.rows_to_clear()])
                self._next = int.from_bytes(key) if expected is None else expected
                return
            expected = int.from_bytes(key) + 1

    def _apply(self, entry: _JournalEntry, shared: Draft, local: Draft) -> bool:
        """Returns false, having changed nothing, if a page is damaged."""
        try:
            loaded = [
                (draft, self._node_store.load(page.open(self._secret)))
                for draft, pages in ((shared, entry.shared), (local, entry.local))
                for page in pages
            ]
        except MissingBlock:
            return False
        for draft, page in loaded:
            for key, data, ref in zip(page.keys, page.data, page.refs, strict=True):
                draft.set(key, Value(data[1:], ref) if data else None)
            draft.forget_recent()
        return True

    def append(self, shared: Draft, local: Draft) -> None:
        entry = _JournalEntry(self._pages(shared.recent()), self._pages(local.recent()))
        if entry.shared or entry.local:
            self._store.write([self._row_for(entry), *self.appends.rows_to_clear()])
        shared.forget_recent()
        local.forget_recent()

    def rows_to_restart_at(self, trees: WorkingTrees) -> list[RowChange]:
        local = SealedRoot.of(trees.local.root, self._secret) if trees.local.root else None
        checkout = _SavedRoots(SealedRoot.of(trees.shared.root, self._secret), local, self._next)
        rows = [self._checkout.put(b"", checkout), *self._entries.clear(), *self.appends.rows_to_clear()]
        return [*rows, self._row_for(_JournalEntry(self._pages(trees.withheld), ()))] if trees.withheld else rows

    def _row_for(self, entry: _JournalEntry) -> RowChange:
        self._next += 1
        return self._entries.put((self._next - 1).to_bytes(8), entry)

    def _pages(self, edits: Sequence[Edit]) -> tuple[SealedRoot, ...]:
        pages = []
        for start in range(0, len(edits), _PAGE_EDITS):
            page = Node(0, [], [], [])
            for key, value in edits[start : start + _PAGE_EDITS]:
                page.append(key, *(Value(b"") if value is None else Value(b"\1" + value.data, value.ref)))
            pages.append(SealedRoot.of(self._node_store.save(page), self._secret))
        return tuple(pages)
