"""Handles the requests that pyfuse3 lacks: holes, copies that share blocks, and files with no name.

They arrive through `RawRequests`, and the structures here are those of `linux/fuse.h`.
"""

import errno
import os
import stat
import struct
import time
from functools import partial

from pyfuse3 import EntryAttributes, FileInfo

from oceanfs.mount.invalidation import Invalidator
from oceanfs.mount.operations import Operations
from oceanfs.mount.raw_requests import Opcode, RawRequest, RawRequests
from oceanfs.mount.replies import Postponed, handler
from oceanfs.volume.extents import data_bytes, next_data, next_hole
from oceanfs.volume.inode import MAX_FILE_BYTES, Content, FsError, Ino, Owner
from oceanfs.workspace.workspace import Workspace

KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 0x01, 0x02, 0x10
MAX_SHORT_COPY_BYTES = (1 << 32) - 4096
"""The older of the two requests to copy has 32 bits for its result."""
COPY_ROOM_BYTES = 1 << 20
"""One request to copy writes less than this of tree nodes."""

_FALLOCATE_IN = struct.Struct("=QQQI")
_LSEEK_IN = struct.Struct("=QqI")
_COPY_IN = struct.Struct("=QQ8xQQQ")
_CREATE_IN = struct.Struct("=III")
_WRITE_OUT = struct.Struct("=I4x")
_OFFSET_OUT = struct.Struct("=Q")
_ENTRY_OUT = struct.Struct("=Q8xQQ8x QQQqqqIII IIIIII4x")
_OPEN_OUT = struct.Struct("=QI4x")
_DIRECT_IO, _KEEP_CACHE = 1, 2


class ExtendedOperations(Operations):
    """All the handlers of an ordinary mount."""

    def __init__(self, workspace: Workspace, owner: Owner, invalidator: Invalidator, raw: RawRequests) -> None:
        super().__init__(workspace, owner, invalidator, raw)
        raw.take(Opcode.FALLOCATE, self._nodes, self.fallocate)
        raw.take(Opcode.LSEEK, self._nodes, self.lseek)
        raw.take(Opcode.COPY_FILE_RANGE, self._nodes, self.copy_file_range)
        raw.take(Opcode.COPY_FILE_RANGE_64, self._nodes, self.copy_file_range)
        raw.take(Opcode.TMPFILE, self._nodes, self.tmpfile)

    @handler
    def fallocate(self, request: RawRequest) -> bytes:
        """Checks that the range would fit, but reserves nothing: every write takes new blocks, whatever it replaces."""
        fh, start, size_bytes, mode = _FALLOCATE_IN.unpack_from(request.body)
        if mode & ~(KEEP_SIZE | PUNCH_HOLE | ZERO_RANGE):
            raise FsError(errno.EOPNOTSUPP)
        ino, stop = self._nodes.ino(request.node), start + size_bytes
        if not mode & PUNCH_HOLE:
            if stop > MAX_FILE_BYTES:
                raise FsError(errno.EFBIG)
            self._require_room_for_holes(ino, start, stop)
        end = self._working.stat(ino).content.size_bytes
        start = min(start, end) if mode & (PUNCH_HOLE | ZERO_RANGE) else end
        if start < (stop := min(stop, end) if mode & KEEP_SIZE else stop):
            self._about_to_change(fh, request)
            self._working.zero(ino, start, stop, time.time_ns())
        else:
            self._workspace.require_writable()
            self._drop_privileges(request.node, request.uid, request)
        return b""

    async def lseek(self, request: RawRequest) -> bytes:
        if await self._may_have_unwritten_pages(request.node):
            self._stalled.note_wanted(request.node)
            await self._invalidator.write_back(request.node)
        return await self._lseek(request)

    @handler
    def _may_have_unwritten_pages(self, node: int) -> bool:
        """Whether a hole may have been written through a mapping. The kernel asks without sending such pages."""
        access = None if node in self._nodes.virtual else self._working.files.open.get(self._nodes.ino(node))
        if access is None or not access.overwriting:
            return False
        content = self._content(node)
        return content.stored_bytes < content.size_bytes

    @handler
    def _lseek(self, request: RawRequest) -> bytes:
        _, offset, whence = _LSEEK_IN.unpack_from(request.body)
        find = next_data if whence == os.SEEK_DATA else next_hole
        if offset < 0 or (found := find(self._workspace.node_store, self._content(request.node), offset)) is None:
            raise FsError(errno.ENXIO)
        return _OFFSET_OUT.pack(found)

    @handler
    def copy_file_range(self, request: RawRequest) -> bytes:
        source_fh, start, fh, offset, size_bytes = _COPY_IN.unpack_from(request.body)
        if fh not in self._files:  # It is in another folder.
            raise FsError(errno.EOPNOTSUPP)
        is_short = request.opcode == Opcode.COPY_FILE_RANGE
        source, copied_bytes = self._content(request.node), 0
        stop = min(start + size_bytes, source.size_bytes, start + MAX_SHORT_COPY_BYTES if is_short else MAX_FILE_BYTES)
        if start < stop:
            home = self._nodes.virtual.get(request.node) or self._nodes.ino(request.node)
            is_screened = self._files[source_fh].is_screened or self._files[fh].is_screened
            if is_screened or not self._past.is_sure_to_last(home, source):
                raise FsError(errno.EOPNOTSUPP)  # The kernel then copies by reading and writing.
            self._workspace.require_room(min(stop - start, COPY_ROOM_BYTES))
            if start == 0 and request.node not in self._nodes.virtual:
                self.programs.note_read(self._files[source_fh], self._nodes.ino(request.node))
            ino = self._about_to_change(fh, request)
            copied_bytes = self._working.copy(ino, offset, source, start, stop, time.time_ns())
        return (_WRITE_OUT if is_short else _OFFSET_OUT).pack(copied_bytes)

    @handler
    def tmpfile(self, request: RawRequest) -> bytes:
        flags, mode, umask = _CREATE_IN.unpack_from(request.body)
        inode = self._new_inode(stat.S_IFREG | stat.S_IMODE(mode), request)
        ino = self._working.names.create_unnamed(self._nodes.ino(request.node), inode, umask)
        return _created(*self._open_new(ino, flags, request))

    def _about_to_change(self, fh: int, request: RawRequest) -> Ino:
        """Does what comes before a write, for a request that changes a range. Returns the handle's inode."""
        self._workspace.require_writable()
        handle = self._files[fh]
        self._drop_privileges(handle.node, request.uid, request)
        self._stalled.note_wanted(handle.node)  # The kernel drops the range's pages afterwards.
        self.programs.about_to_write(handle, ino := self._nodes.ino(handle.node))
        return ino

    def _require_room_for_holes(self, ino: Ino, start: int, stop: int) -> None:
        content, filled_bytes = self._working.stat(ino).content, 0
        if start < content.size_bytes:
            filled_bytes = data_bytes(self._workspace.node_store, self._working.files.flushed_content(ino), start, stop)
        if (size_bytes := stop - start - filled_bytes) > max(self._workspace.node_store.store.space.spare_bytes, 0):
            raise Postponed(partial(self._make_room_for_holes, size_bytes))

    async def _make_room_for_holes(self, size_bytes: int) -> None:
        """`make_room` would report the disk as full until there was room for this much."""
        if not await self._workspace.ask_for_room(size_bytes):
            raise FsError(errno.ENOSPC)

    def _content(self, node: int) -> Content:
        if node in self._nodes.virtual:
            return self._inode(node).content
        return self._working.files.flushed_content(self._nodes.ino(node))


def _created(info: FileInfo, entry: EntryAttributes) -> bytes:
    """Returns the reply to a request that made a file and opened it."""
    times = [divmod(time_ns, 10**9) for time_ns in (entry.st_atime_ns, entry.st_mtime_ns, entry.st_ctime_ns)]
    packed = _ENTRY_OUT.pack(
        *(entry.st_ino, int(entry.entry_timeout), int(entry.attr_timeout)),
        *(entry.st_ino, entry.st_size, entry.st_blocks),
        *(seconds for seconds, _ in times),
        *(nanoseconds for _, nanoseconds in times),
        *(entry.st_mode, entry.st_nlink, entry.st_uid, entry.st_gid, entry.st_rdev, entry.st_blksize),
    )
    return packed + _OPEN_OUT.pack(info.fh, _DIRECT_IO * info.direct_io | _KEEP_CACHE * info.keep_cache)
