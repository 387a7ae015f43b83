"""Reads and writes the content of files, and tracks which of them are open."""

import errno
from collections.abc import Callable, Hashable
from typing import NamedTuple

from oceanfs.volume.extents import read_content
from oceanfs.volume.file_draft import FileDraft
from oceanfs.volume.in_progress import WorkInProgress
from oceanfs.volume.inode import MAX_FILE_BYTES, Content, ContentMark, FsError, Ino, Inode, Link
from oceanfs.volume.keys import KeyKind, key_for
from oceanfs.volume.layers import Layers
from oceanfs.volume.range_locks import RangeLockedFiles
from oceanfs.volume.recent_writes import RecentWrites
from oceanfs.volume.stale_pages import StalePages

MAX_BUFFERED_BYTES = 32 << 20
REWRITE_NS = 10 * 10**9
"""A file still open this long after it was emptied is a log, and no longer half of a save."""


class InodeCache:
    """Whoever keeps inode numbers between operations, such as the mount for the kernel. This base keeps none."""

    def holds(self, ino: Ino) -> bool:
        return False

    def relocate(self, old: Ino, new: Ino) -> None:
        """Notes that what was reached as `old` is now `new`."""

    def name_changed(self, link: Link) -> None:
        """Notes that a name has changed its meaning in a way that no difference between trees shows."""


class HandleCounts(NamedTuple):
    """How many handles a file has open, by what they may do."""

    handles: int = 1
    writing: int = 0
    overwriting: int = 0
    """The number of handles that may write anywhere, and not only append."""

    def plus(self, other: "HandleCounts", sign: int = 1) -> "HandleCounts":
        return HandleCounts(
            self.handles + sign * other.handles,
            self.writing + sign * other.writing,
            self.overwriting + sign * other.overwriting,
        )


READ, APPEND, OVERWRITE = HandleCounts(), HandleCounts(writing=1), HandleCounts(writing=1, overwriting=1)


class Files:
    """The content of the working copy's files, with their write buffers and their open handles."""

    def __init__(self, layers: Layers, on_release: Callable[[], None] = lambda: None) -> None:
        self._layers, self._node_store = layers, layers.shared.node_store
        self._drafts: dict[Ino, FileDraft] = {}
        self._buffered_bytes = 0
        """An upper bound on what the drafts hold. It is counted afresh when it reaches the limit."""
        self.open: dict[Ino, HandleCounts] = {}
        self.uploads: set[Ino] = set()
        """The nameless files that are being written with no handle of the mount's, and so outlast it."""
        self.inode_cache = InodeCache()
        self.emptied_ns: dict[Ino, int] = {}
        """When each file that a program is writing from the start was last empty."""
        self.in_progress = WorkInProgress(on_release)
        self.recent_writes = RecentWrites()
        self.range_locked = RangeLockedFiles()
        self.stale_pages = StalePages(self._node_store)

    def opened(self, ino: Ino, access: HandleCounts) -> None:
        if access.overwriting:
            inode = self.with_buffered_size(ino, self._layers.inode(ino))
            if not inode.content.size_bytes and ino not in self.range_locked:
                self.emptied_ns[ino] = inode.ctime_ns
        self._count(ino, access)

    def _count(self, ino: Ino, access: HandleCounts) -> None:
        self.open[ino] = self.open[ino].plus(access) if ino in self.open else access

    def closed(self, ino: Ino, access: HandleCounts) -> None:
        left = self.open.pop(ino).plus(access, -1)
        if left.handles:
            self.open[ino] = left
        if not left.overwriting:
            self.emptied_ns.pop(ino, None)

    def is_in_use(self, ino: Ino) -> bool:
        return ino in self.open or ino in self.uploads or self.inode_cache.holds(ino)

    def relocate(self, old: Ino, new: Ino) -> None:
        if old in self.open:
            self._count(new, self.open.pop(old))
        if old in self.emptied_ns:
            self.emptied_ns[new] = self.emptied_ns.pop(old)
        if old in self._drafts:
            self._drafts[new] = self._drafts.pop(old)
        self.in_progress.relocate(old, new)
        self.range_locked.relocate(old, new)
        self.stale_pages.replacements.pop(old, None)
        self.inode_cache.relocate(old, new)

    def about_to_overwrite(self, ino: Ino, handle: Hashable, now_ns: int, *, is_new: bool = False) -> None:
        """Makes other devices see the file as it is now, until this handle is closed or the file is synced."""
        if not self.in_progress.is_writing(ino):
            self.flush(ino)
            self.in_progress.began_writing(ino, None if is_new else self._layers.inode(ino), now_ns)
        self.in_progress.wrote(ino, handle)

    def note_whole(self, ino: Ino) -> None:
        """Lets other devices see a file as it is now, and no longer as half of a save, though it is still open."""
        self.in_progress.finish(ino)
        self.emptied_ns.pop(ino, None)

    def note_range_lock(self, ino: Ino) -> None:
        """Notes that a program has locked a part of a file to write it, and so is not saving the file whole."""
        if ino in self.open and self.open[ino].writing:
            self.range_locked.add(ino)
            self.emptied_ns.pop(ino, None)

    def has_stale_pages(self, ino: Ino) -> bool:
        """Whether a write may store other bytes than it is given."""
        return ino in self.stale_pages.replacements

    def forget_range_locks(self, ino: Ino) -> None:
        self.range_locked.discard(ino)
        self.stale_pages.replacements.pop(ino, None)

    def discard(self, ino: Ino) -> None:
        self._drafts.pop(ino, None)

    def with_buffered_size(self, ino: Ino, inode: Inode) -> Inode:
        draft = self._drafts.get(ino)
        return inode if draft is None else inode.with_sizes(draft.size_bytes, draft.stored_bytes)

    def read(self, ino: Ino, offset: int, size_bytes: int) -> bytes:
        if ino in self._drafts:
            return self._drafts[ino].read(offset, size_bytes)
        return read_content(self._node_store, self._layers.inode(ino).content, offset, size_bytes)

    def write(self, ino: Ino, offset: int | None, data: bytes, now_ns: int) -> int:
        """Writes at `offset`, or with None at the end. Returns where it wrote."""
        self.make_room()
        if offset is not None and ino in self.stale_pages.replacements:
            data = self.stale_pages.corrected(ino, offset, data)
        with self._layers.change():
            draft = self._touch(ino, now_ns)
            at = draft.size_bytes if offset is None else offset
            if at + len(data) > MAX_FILE_BYTES:
                raise FsError(errno.EFBIG)
            if offset is not None and (at != draft.size_bytes or not at or ino in self.emptied_ns):
                draft.is_appended = False
            draft.write(at, data)
            self._drafts[ino] = draft
        self._buffered_bytes += len(data)
        return at

    def truncate(self, ino: Ino, size_bytes: int, now_ns: int) -> None:
        if size_bytes > MAX_FILE_BYTES:
            raise FsError(errno.EFBIG)
        with self._layers.change():
            draft = self._touch(ino, now_ns)
            draft.truncate(size_bytes)
            draft.is_appended = False
            self._drafts[ino] = draft
        if not size_bytes and ino in self.open and self.open[ino].overwriting:
            self.emptied_ns[ino] = now_ns

    def zero(self, ino: Ino, start: int, stop: int, now_ns: int) -> None:
        """Makes a range a hole, and the file at least `stop` bytes long."""
        if stop > MAX_FILE_BYTES:
            raise FsError(errno.EFBIG)
        with self._layers.change():
            draft = self._touch(ino, now_ns)
            draft.zero(start, stop)
            draft.is_appended = False
            self._drafts[ino] = draft

    def copy(self, ino: Ino, offset: int, source: Content, start: int, stop: int, now_ns: int) -> int:
        """Writes a range of `source` at `offset`, sharing its blocks. Returns how many bytes, which may be fewer."""
        if offset + stop - start > MAX_FILE_BYTES:
            raise FsError(errno.EFBIG)
        self.make_room()
        with self._layers.change():
            draft = self._touch(ino, now_ns)
            is_append = 0 < offset == draft.size_bytes and ino not in self.emptied_ns
            copied_bytes = draft.copy(offset, source, start, stop)
            draft.is_appended &= is_append
            self._drafts[ino] = draft
        self._buffered_bytes += len(source.inline)
        return copied_bytes

    def flushed_content(self, ino: Ino) -> Content:
        self.flush(ino)
        return self._layers.inode(ino).content

    def flush(self, ino: Ino) -> None:
        """Writes out what the file has buffered, and points its inode at the result."""
        if ino in self._drafts:
            home, draft = self._layers.tree_of(ino), self._drafts[ino]
            marks = ContentMark.APPENDED.value if draft.is_appended else 0
            locked_among = b"" if ino in self.emptied_ns else self.range_locked.mark_write(ino)
            home.put_inode(ino, home[ino].rewritten(draft.content(), marks, locked_among))
            del self._drafts[ino]

    def mark_unfinished(self) -> None:
        """Marks the changed files that are half saved. A merge may run on any device, so the tree must tell it."""
        shared = self._layers.shared
        for ino, emptied_ns in self.emptied_ns.items():
            if shared.draft.edited.get(key_for(ino, KeyKind.INODE)) is not None:
                inode = shared[ino]
                if inode.ctime_ns - emptied_ns < REWRITE_NS and not inode.marks & ContentMark.UNFINISHED:
                    shared.put_inode(ino, inode._replace(marks=inode.marks | ContentMark.UNFINISHED.value))

    def mark_finished(self, ino: Ino) -> None:
        inode = self._layers.shared.inode(ino)
        if inode is not None and inode.marks & ContentMark.UNFINISHED:
            with self._layers.change():
                self._layers.shared.put_inode(ino, inode._replace(marks=inode.marks & ~ContentMark.UNFINISHED.value))

    def flush_named(self) -> None:
        for ino in [ino for ino in self._drafts if not self._layers.is_orphan(ino)]:
            self.flush(ino)

    def make_room(self) -> None:
        """Flushes the buffers if they are full. Call it before a change begins, or a roll-back would lose them."""
        if self._buffered_bytes >= MAX_BUFFERED_BYTES and self._count_buffers() >= MAX_BUFFERED_BYTES // 2:
            self.flush_all()

    def flush_all(self) -> None:
        for ino in list(self._drafts):
            self.flush(ino)
        self._buffered_bytes = 0

    @property
    def buffered_bytes(self) -> int:
        """The bytes in write buffers: exact for a few files, and an upper bound for many."""
        return self._count_buffers() if len(self._drafts) <= 16 else self._buffered_bytes

    def _count_buffers(self) -> int:
        self._buffered_bytes = sum(draft.buffered_bytes for draft in self._drafts.values())
        return self._buffered_bytes

    def _touch(self, ino: Ino, now_ns: int) -> FileDraft:
        inode = self._layers.inode(ino)
        self._layers.tree_of(ino).put_inode(ino, inode.touched(now_ns))
        self.recent_writes.note(ino)
        return self._drafts.get(ino) or FileDraft(self._node_store, inode.content)
