"""Handles the kernel's requests about `flock` and `fcntl` locks, and the closes that end them."""

import errno
import fcntl
import struct
from collections.abc import Awaitable, Callable

from oceanfs.filesystem.locks.file_locks import FileLocks, LockCall
from oceanfs.filesystem.nodes import NodeTable
from oceanfs.locking.ranges import LockRange
from oceanfs.mount.raw_requests import Opcode, RawRequest, RawRequests, Watcher
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.inode import FsError

_POSIX_LOCKS, _FLOCK_LOCKS = 1 << 1, 1 << 10
_IS_FLOCK = 1
_LOCK_IN = struct.Struct("=QQQQIII4x")
_LOCK_OUT = struct.Struct("=QQII")
_CLOSE_IN = struct.Struct("=Q8xQ")
"""FLUSH and RELEASE both have the handle first and the lock's owner last."""


class LockOperations:
    """Takes over locking from the kernel, which from then on keeps no record of any lock on a file here."""

    def __init__(
        self, raw: RawRequests, nodes: NodeTable, locks: FileLocks, confirm: Callable[[], Awaitable[None]] | None
    ) -> None:
        """A strict mount has `confirm`, which raises `Unavailable` unless a majority answers."""
        self._raw, self._locks, self._confirm = raw, locks, confirm
        self._watched: set[Opcode] = set()
        raw.want(_POSIX_LOCKS | _FLOCK_LOCKS)
        raw.take(Opcode.GETLK, nodes, self._test, interruptible=False)
        raw.take(Opcode.SETLK, nodes, self._set, interruptible=True)
        raw.take(Opcode.SETLKW, nodes, self._set, interruptible=True)
        if confirm is None:  # pyfuse3 would answer ENOSYS, and the kernel would then never report a close again.
            raw.acknowledge(Opcode.FLUSH)

    def close(self) -> None:
        self._watch(Opcode.FLUSH, self._flush, False)
        self._watch(Opcode.RELEASE, self._release, False)

    async def _test(self, request: RawRequest) -> bytes:
        call, _ = _call_in(request)
        await self._begin(call)
        if (found := await self._locks.test(call)) is None:
            return _LOCK_OUT.pack(0, 0, fcntl.F_UNLCK, 0)
        kind = fcntl.F_WRLCK if found.range.is_exclusive else fcntl.F_RDLCK
        return _LOCK_OUT.pack(found.range.first, found.range.last, kind, found.pid)

    async def _set(self, request: RawRequest) -> bytes:
        call, kind = _call_in(request)
        if kind == fcntl.F_UNLCK:
            self._locks.unlock(call)
            return b""
        is_shared = await self._begin(call)
        if is_shared and self._confirm is not None:
            try:
                await self._confirm()
            except Unavailable:
                raise FsError(errno.ENOLCK) from None
        await self._locks.lock(call)
        return b""

    async def _begin(self, call: LockCall) -> bool:
        file = await self._locks.file_of(call)
        self._watch_closes()
        return not file.is_local

    def _flush(self, request: RawRequest) -> None:
        self._locks.note_close(request.node, _CLOSE_IN.unpack_from(request.body)[1])

    def _release(self, request: RawRequest) -> None:
        self._locks.note_release(request.node, _CLOSE_IN.unpack_from(request.body)[0])
        self._watch_closes()

    def _watch_closes(self) -> None:
        """Has Python see closes only while they may end a lock."""
        self._watch(Opcode.FLUSH, self._flush, self._locks.files.fcntl_count > 0)
        self._watch(Opcode.RELEASE, self._release, len(self._locks.files) > 0)

    def _watch(self, opcode: Opcode, watcher: Watcher, is_needed: bool) -> None:
        if is_needed != (opcode in self._watched):
            (self._raw.watch if is_needed else self._raw.unwatch)(opcode, watcher)
            self._watched ^= {opcode}


def _call_in(request: RawRequest) -> tuple[LockCall, int]:
    handle, owner, first, last, kind, pid, flags = _LOCK_IN.unpack_from(request.body)
    wanted, waits = LockRange(first, last, kind == fcntl.F_WRLCK), request.opcode == Opcode.SETLKW
    return LockCall(request.node, handle, owner, pid, wanted, bool(flags & _IS_FLOCK), waits), kind
