"""Compares the files of a working tree with what git has stored, and makes the one from the other."""

import re
import stat
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from oceanfs.merge.contents import write_content
from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.git.entries import EXECUTABLE, FILE, SUBMODULE, SYMLINK, Entry, UnreadableRepository, new_hash
from oceanfs.merge.units.git.index import GitIndex
from oceanfs.merge.units.git.plan import Plan
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Content, Inode

MAX_HASHED_BYTES = 256 << 20
"""A larger file counts as changed unless the index vouches for it."""

_CHUNK_BYTES = 1 << 20
_LFS_POINTER = re.compile(rb"version https://git-lfs\.github\.com/spec/v1\noid sha256:((..)(..)[0-9a-f]{60})\n")
_CONVERSIONS: tuple[Callable[[bytes], bytes], ...] = (lambda data: data, lambda data: data.replace(b"\n", b"\r\n"))


@dataclass(frozen=True, slots=True)
class WorkTree:
    """One side's working tree, with its index."""

    files: Directory
    index: GitIndex
    paused_ns: int | None = None
    """When a command that is still in progress stopped for a person."""

    def holds(self, path: bytes, inode: Inode | None, entry: Entry | None) -> bool:
        """Whether git would call this file, at this path, unchanged from that entry."""
        if entry is None or entry.mode == SUBMODULE:
            return inode is None
        if inode is None:
            return self.index.is_skipped(path)
        if _mode_of(inode) != entry.mode:
            return False
        if self.index.entry(path) == entry and self.index.vouches_for(path, inode):
            return True
        return inode.content.size_bytes <= MAX_HASHED_BYTES and self._id_of(inode.content, entry) == entry.oid

    def has_own_change(self, path: bytes, committed: Entry | None) -> bool:
        """Whether a person changed the file. What a merge in progress wrote does not count: it can be run again."""
        inode = self.files.file(path)
        is_merged = self.paused_ns is not None and self.index.entry(path) != committed
        if is_merged and (inode is None or inode.mtime_ns <= (self.paused_ns or 0)):
            return False
        return not self.holds(path, inode, committed)

    def _id_of(self, content: Content, entry: Entry) -> bytes:
        (digest := new_hash(len(entry.oid) // 2)).update(b"blob %d\0" % content.size_bytes)
        for offset in range(0, content.size_bytes, _CHUNK_BYTES):
            digest.update(read_content(self.files.records.node_store, content, offset, _CHUNK_BYTES))
        return digest.hexdigest().encode()


def content_of_entry(plan: Plan, path: bytes, entry: Entry, witnesses: list[GitIndex]) -> Content:
    """Returns a file as git would check it out. The sizes in the indexes tell whether git converts it, and how.

    Raises `UnreadableRepository` for a filter whose work cannot be repeated without running it.
    """
    data = plan.objects.blob(entry.oid)
    if pointer := _LFS_POINTER.match(data):
        path_in_store = b"/".join((b"lfs/objects", pointer[2], pointer[3], pointer[1]))
        if content := plan.mine.files.content(path_in_store) or plan.other.files.content(path_in_store):
            return content
    return write_content(plan.mine.files.records.node_store, _conversion(plan, path, witnesses)(data))


def with_mode(inode: Inode, entry: Entry) -> Inode:
    if entry.mode == _mode_of(inode):
        return inode
    if entry.mode == SYMLINK:
        return inode._replace(mode=stat.S_IFLNK | 0o777)
    readable = inode.mode & 0o666 if inode.is_file else 0o644
    return with_execute_bits(inode._replace(mode=stat.S_IFREG | readable), is_executable=entry.mode == EXECUTABLE)


def with_execute_bits(inode: Inode, *, is_executable: bool) -> Inode:
    return inode._replace(mode=inode.mode & ~0o111 | (inode.mode >> 2 & 0o111 if is_executable else 0))


def _conversion(plan: Plan, path: bytes, witnesses: list[GitIndex]) -> Callable[[bytes], bytes]:
    fitting = list(_CONVERSIONS)
    for index in witnesses:
        entry, size_bytes = index.entry(path), index.size_of(path)
        if entry is not None and entry.mode in (FILE, EXECUTABLE) and size_bytes:
            with suppress(UnreadableRepository):
                data = plan.objects.blob(entry.oid)
                fitting = [convert for convert in fitting if len(convert(data)) == size_bytes]
            if len(fitting) < len(_CONVERSIONS):
                break
    if not fitting:
        raise UnreadableRepository("A filter converts this file as it is checked out.")
    return fitting[0]


def _mode_of(inode: Inode) -> int:
    if stat.S_ISLNK(inode.mode):
        return SYMLINK
    return 0 if not inode.is_file else EXECUTABLE if inode.mode & 0o100 else FILE
