"""Removes the originals that the volume holds, if they are still as they were read and nobody can write to them.

A read lease is the proof of that: the kernel grants one only while nobody has the file open for writing, and makes
whoever opens it next wait. Only a file's owner or root gets one. Another user's file is therefore moved to the state
directory and *held* there, where later passes still see what is written to it, until a reboot has surely closed it.
"""

import errno
import fcntl
import os
import signal
import stat
import time
from collections.abc import Container, Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from oceanfs.commands.adoption.receipts import OriginalDigest, Receipt, Source, stamp_of
from oceanfs.commands.adoption.survey import Work, database_of, walk
from oceanfs.commands.importing.host_tree import FileData, read_open_file, xattrs_of
from oceanfs.commands.long_paths import SHORT_BYTES, shortened
from oceanfs.volume.units.lmdb_file import LOCK_FILE
from oceanfs.volume.units.sqlite import SHARED_MEMORY

_READING = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
IN_USE_NS = 60 * 10**9
"""A file that changed this lately may be about to be opened again, by a program whose working directory is there."""


def _boot_id() -> bytes:
    return Path("/proc/sys/kernel/random/boot_id").read_bytes().strip()


def held_sources(held: Path) -> list[Source]:
    try:
        names = sorted(os.listdir(top := os.fsencode(held)))
    except FileNotFoundError:
        return []
    return [Source(os.path.join(top, name), name.partition(b".")[0]) for name in names]


class _Stays(Exception):
    """An original is not removed yet, for the reason given."""


class _IsOpen(_Stays):
    """A program has the original open or mapped for writing."""


class Removal:
    """One walk through the sources. It blocks, so it runs in a thread."""

    def __init__(
        self,
        receipts: dict[bytes, Receipt],
        avoid: Container[bytes],
        held: Path,
        latecomers: Container[bytes],
        *,
        rereads_all: bool,
    ) -> None:
        """`latecomers` were made under the mount. Their program would make them again, and each would be a conflict.

        An original that stays is read again if a program has it open, or in any case with `rereads_all`.
        """
        self._rereads_all = rereads_all
        self._receipts, self._avoid, self._held, self._latecomers = receipts, avoid, os.fsencode(held), latecomers
        self._boot = _boot_id()
        self.changes: dict[bytes, Receipt | None] = {}
        """The receipts that are no longer needed, and those that turned out not to describe their originals."""
        self.staying: dict[bytes, str] = {}
        """Why each original that the volume holds is still in the bare directory."""

    def run(self, sources: list[Source]) -> Work:
        for source in sources:
            for path, status in walk(source.top, self._avoid):
                if status is not None:
                    yield from self._visit(source, path, status)
                yield 0

    def _visit(self, source: Source, path: bytes, status: os.stat_result) -> Work:
        receipt = self._receipts.get(key := source.key_of(path, status))
        if stat.S_ISDIR(status.st_mode):
            if source.held_in_boot is not None or (receipt is not None and path != source.top):
                with suppress(OSError), shortened(path) as short:
                    if not os.listdir(short):
                        with _writable_parent(short):
                            os.rmdir(short)
                        self.changes |= {} if receipt is None else {key: None}
        elif receipt is not None:
            try:
                if key in self._latecomers:
                    raise _Stays("a program is at work in its directory")
                if (main := database_of(path)) != path and source.inner_path(main) in self.staying:
                    raise _Stays("its database stays")
                with shortened(path) as short:
                    yield from self._remove(source, path, short, status, receipt)
            except (_Stays, OSError) as reason:
                if source.held_in_boot is None:
                    self.staying[source.inner_path(path)] = getattr(reason, "strerror", None) or str(reason)
                if key not in self.changes and (self._rereads_all or isinstance(reason, _IsOpen)):
                    yield from self._reread(key, path, status, receipt)

    def _reread(self, key: bytes, path: bytes, status: os.stat_result, receipt: Receipt) -> Work:
        """Looks for writes through a mapping. A database's shared memory is of no use to programs in the mount."""
        is_data = stat.S_ISREG(status.st_mode) and not path.endswith((SHARED_MEMORY, LOCK_FILE))
        if is_data and stamp_of(status) == receipt.stamp:
            with suppress(OSError), shortened(path) as short, ExitStack() as stack:
                stack.callback(os.close, descriptor := os.open(short, _READING))
                if (yield from _digest_of(short, status, descriptor)) != receipt.digest:
                    self.changes[key] = replace(receipt, stamp=b"")

    def _remove(self, source: Source, full_path: bytes, path: bytes, status: os.stat_result, receipt: Receipt) -> Work:
        key, inner_path, parent = source.key_of(full_path, status), source.inner_path(full_path), os.path.dirname(path)
        if os.lstat(parent).st_uid != os.geteuid() and not os.access(parent, os.W_OK):
            raise _Stays("its directory is another user's")
        with ExitStack() as stack:
            descriptor, is_leased = None, False
            if stat.S_ISREG(status.st_mode):
                stack.callback(os.close, descriptor := os.open(path, _READING))
                if not (is_leased := _lease(descriptor)) and source.held_in_boot in (None, self._boot):
                    if source.held_in_boot is not None or self._hold(path, inner_path) is None:
                        raise _Stays("this user cannot tell whether a program has it open")
                    return
            if stamp_of(status) != receipt.stamp:
                raise _Stays("it has changed since it was read")
            digest = yield from _digest_of(path, status, descriptor)
            now = os.lstat(path)
            if (digest, stamp_of(now), now.st_ino, now.st_ctime_ns) != (
                receipt.digest,
                receipt.stamp,
                status.st_ino,
                status.st_ctime_ns,
            ):
                self.changes[key] = replace(receipt, stamp=b"")
                raise _Stays("it has changed since it was read")
            if is_leased and descriptor is not None:
                # Out of its directory, nobody can open it between the last look at the lease and its removal.
                if source.held_in_boot is None and time.time_ns() - status.st_mtime_ns < IN_USE_NS:
                    path = self._hold(path, inner_path) or path
                if fcntl.fcntl(descriptor, fcntl.F_GETLEASE) != fcntl.F_RDLCK:
                    raise _Stays("a program has it open")
            with _writable_parent(path):
                os.unlink(path)
            self.changes[key] = None

    def _hold(self, path: bytes, inner_path: bytes) -> bytes | None:
        """Moves an original to the state directory, and returns where it is. It cannot if that is on another disk."""
        if len(inner_path) > SHORT_BYTES or os.lstat(path).st_dev != os.stat(os.path.dirname(self._held)).st_dev:
            return None
        places = (os.path.join(self._held, b"%s.%d" % (self._boot, n), inner_path) for n in count())
        for place in places:
            try:
                _make_parents(place)
                if not os.path.lexists(place):
                    with _writable_parent(path):
                        os.rename(path, place)
                    return place
            except (FileExistsError, NotADirectoryError):
                continue
            except OSError as error:
                if error.errno not in (errno.EXDEV, errno.ENOSPC, errno.EDQUOT, errno.ENAMETOOLONG):
                    raise
                break
        return None


def _make_parents(path: bytes) -> None:
    """Unlike `os.makedirs`, this does not recurse, so it can make a thousand levels."""
    missing = []
    while not os.path.isdir(path := os.path.dirname(path)):
        missing.append(path)
    for directory in reversed(missing):
        os.mkdir(directory)


def _lease(descriptor: int) -> bool:
    """Takes a read lease, and returns False if this user or this filesystem can have none."""
    fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # It is ignored, where SIGIO would end the daemon.
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        raise _IsOpen("a program has it open") from None
    except OSError:
        return False
    return True


def _digest_of(path: bytes, status: os.stat_result, descriptor: int | None) -> Generator[int, None, bytes]:
    """Reads the original again, since a write through a mapping, or in the same tick of the clock, moves no time."""
    digest = OriginalDigest(xattrs_of(path), os.readlink(path) if stat.S_ISLNK(status.st_mode) else b"")
    for piece in () if descriptor is None else read_open_file(descriptor):
        if isinstance(piece, FileData):
            digest.add(piece)
            yield len(piece.data)
    return digest.value()


@contextmanager
def _writable_parent(path: bytes) -> Iterator[None]:
    """Lets this user change a read-only directory of its own for a moment, as the bare directory is."""
    parent = os.path.dirname(path)
    mode = os.lstat(parent).st_mode
    if is_closed := not os.access(parent, os.W_OK):
        os.chmod(parent, mode | stat.S_IWUSR)
    try:
        yield
    finally:
        if is_closed:
            os.chmod(parent, mode)
