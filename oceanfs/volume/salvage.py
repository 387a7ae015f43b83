"""Salvages trees that refer to blocks which are gone for good. A file with one becomes a copy of what is left of it."""

import logging
from collections.abc import Container, Iterator

from oceanfs.blocks.names import Bguid, MissingBlock, Ref, name_in
from oceanfs.btree.tree import Tree
from oceanfs.volume.changes import inode_changes, snapshot_changes
from oceanfs.volume.conflict import ConflictRecord, conflict_name
from oceanfs.volume.extents import Extent, extents_in
from oceanfs.volume.inode import MAX_FILE_BYTES, Content, ContentForm, Ino, Link
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import snapshot_key

log = logging.getLogger(__name__)


class Salvager:
    """Salvages a run of trees. A file gets the same remains and name in each, so the steps between them stay small."""

    def __init__(self, sound: Tree, lost: Container[Bguid], device: str, tag: str) -> None:
        """The run begins with `sound`. `lost` may grow, by blocks that no tree so far has named."""
        self._sound = self._last = sound
        self._node_store, self._lost, self._device, self._tag = sound.node_store, lost, device, tag
        self._affected: set[Ino] = set()
        self._contents: dict[Content, Content] = {}
        self._snapshots: dict[Ref, Ref | None] = {}

    def salvage(self, tree: Tree) -> Tree:
        """Returns the next tree of the run without its lost blocks."""
        records = Records(tree)
        suspects = self._affected | {change.ino for change in inode_changes(self._last, tree)}
        affected = {ino for ino in sorted(suspects) if ino in records and self._salvage_file(records, ino)}
        for name, _, value in snapshot_changes(self._sound, tree):
            if value is not None and (root := self._snapshot(value.ref, name)) != value.ref:
                records.draft.set(snapshot_key(name), None if root is None else value._replace(ref=root))
        for suffix, _ in list(records.scan(VOLUME, KeyKind.UNFINISHED)):  # these only let peers fetch early
            records.draft.set(key_for(VOLUME, KeyKind.UNFINISHED, suffix), None)
        mended = records.draft.tree()
        self._last, self._affected = tree, affected
        return mended

    def _snapshot(self, root: Ref, name: bytes) -> Ref | None:
        if root not in self._snapshots:
            try:
                inner = Salvager(self._sound, self._lost, self._device, self._tag)
                self._snapshots[root] = inner.salvage(Tree(self._node_store, root)).root
            except MissingBlock as missing:
                if missing.name not in self._lost:
                    raise
                log.warning("snapshot %r is left out, since its directories were collected", name)
                self._snapshots[root] = None
        return self._snapshots[root]

    def _salvage_file(self, records: Records, ino: Ino) -> bool:
        inode, base = records[ino], records.base(ino)
        is_base_lost = base is not None and self._left_of(base.content) != base.content
        is_incomplete = (left := self._left_of(inode.content)) != inode.content
        if is_base_lost or is_incomplete:
            records.set_base(ino, None)  # so that nothing merges holes into the other side
        if is_incomplete:
            records.put_inode(ino, inode._replace(content=left))
            known = records.conflict(ino)
            for link in records.links(ino):
                name = known.name if known is not None and known.copy_name == link.name else link.name
                copy_name = conflict_name(name, self._device, self._tag, "incomplete")
                while records.entry(link.parent, copy_name) not in (None, ino):
                    copy_name = conflict_name(copy_name, self._device, self._tag, "incomplete")
                records.unlink(ino, link)
                records.link(ino, Link(link.parent, copy_name))
                original = records.lineage_of(ino) if known is None else known.original
                records.set_conflict(ino, ConflictRecord(original, name, copy_name, self._device, is_incomplete=True))
        return is_base_lost or is_incomplete

    def _left_of(self, content: Content) -> Content:
        if content.form == ContentForm.INLINE or not content.ref:
            return content
        if content not in self._contents:
            is_one_block = content.form == ContentForm.BLOCK
            pieces = [Extent(0, content.size_bytes, content.ref)] if is_one_block else self._extents(content.ref)
            kept = [extent for extent in pieces if name_in(extent.ref) not in self._lost]
            if (stored_bytes := sum(extent.stop - extent.start for extent in kept)) == content.stored_bytes:
                self._contents[content] = content
            else:
                tree = Tree(self._node_store).edited([(extent.key, extent.value) for extent in kept])
                self._contents[content] = Content(ContentForm.EXTENTS, content.size_bytes, stored_bytes, ref=tree.root)
        return self._contents[content]

    def _extents(self, ref: Ref) -> Iterator[Extent]:
        """Yields a file's extents, except those below a lost node."""
        if name_in(ref) not in self._lost:
            if (node := self._node_store.load(ref)).level == 0:
                yield from extents_in(Tree(self._node_store, ref), 0, MAX_FILE_BYTES)
            else:
                for child in node.refs:
                    yield from self._extents(child)
