"""The built-in resolvers, which make one file of a conflict's two if they can."""

from collections.abc import Container, Iterable
from typing import NamedTuple

from blake3 import blake3

from oceanfs.blocks.names import Bguid, MissingBlock
from oceanfs.btree.nodes import NodeStore
from oceanfs.merge import locked_ranges
from oceanfs.merge.attributes import unite_attributes
from oceanfs.merge.text.merging import MAX_TEXT_BYTES, MergeMethod, append_text, is_text, merge_text
from oceanfs.merge.times import with_newer_times
from oceanfs.volume.companions import companions, has_sqlite_header
from oceanfs.volume.extents import agree_up_to, read_content
from oceanfs.volume.file_draft import SPILL_BYTES, FileDraft
from oceanfs.volume.inode import Content, ContentMark, Ino, Inode
from oceanfs.volume.merge_log import note_merge
from oceanfs.volume.range_locks import excluded_each_other, narrowed
from oceanfs.volume.records import Records
from oceanfs.volume.settings import is_never_merged_as_text

SAMPLE_BYTES = 4 << 10
TAIL_BYTES = 64 << 10
MAX_APPEND_BYTES = 64 << 20


class _Result(NamedTuple):
    content: Content
    how: str | None
    """The method of the merge, or None if the original stays as it is."""


def merge_stamp(how: str, sources: Iterable[Inode | None]) -> bytes:
    """Returns the value for `Inode.merged`, which is equal when two devices have merged the same things."""
    contents = (b"" if inode is None else inode.content.ref + inode.content.inline for inode in sources)
    return how.encode() + b" " + blake3(b"/".join(contents)).digest(8)


def are_separate_appends(mine: Inode, other: Inode) -> bool:
    """Whether two programs each appended. In a log that makes two records, even if they are equal."""
    are_appended = bool(mine.marks & other.marks & ContentMark.APPENDED)
    return are_appended and not other.merged and mine.mtime_ns != other.mtime_ns


def write_content(node_store: NodeStore, data: bytes, onto: Content | None = None, offset: int = 0) -> Content:
    """Stores `data` as a file's content, or in place of all that `onto` has from `offset` on."""
    draft = FileDraft(node_store, onto or Content())
    draft.truncate(offset)
    for at in range(0, len(data), SPILL_BYTES):
        draft.write(offset + at, data[at : at + SPILL_BYTES])
    return draft.content()


class ContentMerger:
    """Merges conflict copies into their originals, and collects the absent blocks that this needs."""

    def __init__(self, ours: Records, theirs: Records, lost: Container[Bguid]) -> None:
        self._ours, self._theirs, self._node_store, self._lost = ours, theirs, ours.node_store, lost
        self._missing: list[Bguid] = []

    def original_of(self, copy: Ino) -> Ino | None:
        """Returns the file that a conflict copy still stands beside."""
        ours = self._ours
        conflict, links = ours.conflict(copy), ours.links(copy)
        if conflict is None or [link.name for link in links] != [conflict.copy_name] or not ours[copy].is_file:
            return None
        original = ours.current_of(conflict.original) or ours.entry(links[0].parent, conflict.name)
        return original if original is not None and original != copy and ours[original].is_file else None

    def merge_copy(self, copy: Ino) -> None:
        """Merges a conflict copy into its original, if a resolver can."""
        ours, original = self._ours, self.original_of(copy)
        if original is None or any(companions(ours, ours.first_link(ino)) for ino in (original, copy)):
            return
        base, mine, other = ours.base(copy), ours[original], ours[copy]
        try:
            marks = mine.marks | ContentMark.NO_TEXT_MERGE * is_never_merged_as_text(ours, original)
            result = self._resolve(ours.links(original)[0].name, base, mine._replace(marks=marks), other)
        except MissingBlock as missing:
            if missing.name not in self._lost:
                self._missing += missing.name, *missing.soon
            return
        if result is None:
            return
        if result.how is not None:
            merged = mine._replace(content=result.content, merged=merge_stamp(result.how, (base, mine, other)))
            is_spliced = result.how == locked_ranges.METHOD
            merged = merged._replace(locked_among=narrowed(mine.locked_among, other.locked_among) * is_spliced)
            ours.put_inode(original, with_newer_times(merged, [mine, other]))
            if not is_spliced:  # The programs meant that, so it leaves nothing to check.
                note_merge(ours, copy, original, mine)
        elif base is None:
            unite_attributes(ours, original, ours, copy)
        ours.unlink(copy, ours.links(copy)[0])
        if copy in self._theirs:
            ours.fold(copy, original)
        else:
            ours.erase(copy)

    def merged(self, name: bytes, base: Inode, one: Inode, other: Inode) -> Content | None:
        return None if (result := self._resolve(name, base, one, other)) is None else result.content

    def require_blocks(self) -> None:
        """Raises for all the absent blocks at once, so that a lazy device need not begin again for each file."""
        if self._missing:
            raise MissingBlock(self._missing[0], tuple(self._missing[1:]))

    def _resolve(self, name: bytes, base: Inode | None, mine: Inode, other: Inode) -> _Result | None:
        ours, theirs = mine.content, other.content
        if base is not None and base.is_file and excluded_each_other(mine.locked_among, other.locked_among):
            spliced = locked_ranges.merge_locked_ranges(self._node_store, base.content, ours, theirs)
            if spliced is not None:
                return _Result(spliced, locked_ranges.METHOD)
        if (mine.marks | other.marks) & ContentMark.UNFINISHED:
            return None
        if ours.size_bytes != theirs.size_bytes or not agree_up_to(self._node_store, ours, theirs, ours.size_bytes):
            return self._merge(name, base, mine, other)
        both = self._merge(name, base, mine, other) if are_separate_appends(mine, other) else None
        return both if both is not None and both.content.size_bytes > ours.size_bytes else _Result(ours, None)

    def _merge(self, name: bytes, base: Inode | None, mine: Inode, other: Inode) -> _Result | None:
        if base is not None and base.marks & ContentMark.UNFINISHED:
            return None  # each side may have written the rest of it, which would then be there twice
        if base is not None and base.content == other.content:
            # Its writer has taken the change back. A database's change may have been in its log alone.
            return None if has_sqlite_header(self._node_store, other.content) else _Result(mine.content, None)
        contents = [Content() if base is None else base.content, mine.content, other.content]
        is_small = max(content.size_bytes for content in contents) <= MAX_TEXT_BYTES
        if base is None or not base.is_file or (mine.marks | other.marks) & ContentMark.NO_TEXT_MERGE:
            return None
        if not all(is_text(read_content(self._node_store, content, 0, SAMPLE_BYTES)) for content in contents):
            return None
        is_appended = bool(other.marks & ContentMark.APPENDED)
        is_long = base.content.size_bytes > TAIL_BYTES
        if is_appended and is_long and (appended := self._append(name, *contents)) is not None:
            return _Result(appended, MergeMethod.APPENDS)
        merged = merge_text(name, *map(self._whole, contents), is_appended=is_appended) if is_small else None
        return None if merged is None else _Result(write_content(self._node_store, merged.data), merged.how)

    def _append(self, name: bytes, base: Content, ours: Content, theirs: Content) -> Content | None:
        """Merges their append to a long log, at a cost that depends only on what they added."""
        node_store, added_bytes = self._node_store, theirs.size_bytes - base.size_bytes
        if not 0 < added_bytes <= MAX_APPEND_BYTES or not agree_up_to(node_store, base, theirs, base.size_bytes):
            return None
        start = max(ours.size_bytes - TAIL_BYTES, 0)
        our_tail = read_content(node_store, ours, start, TAIL_BYTES)
        base_tail = read_content(node_store, base, base.size_bytes - TAIL_BYTES, TAIL_BYTES)
        added = read_content(node_store, theirs, base.size_bytes, added_bytes)
        tail = append_text(name, read_content(node_store, base, 0, SAMPLE_BYTES), base_tail, our_tail, added)
        if tail is None:
            return None
        kept_bytes = len(our_tail) if tail.startswith(our_tail) else 0
        return write_content(node_store, tail[kept_bytes:], ours, start + kept_bytes)

    def _whole(self, content: Content) -> bytes:
        return read_content(self._node_store, content, 0, content.size_bytes)
