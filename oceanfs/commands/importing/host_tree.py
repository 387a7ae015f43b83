"""Reads a directory of this machine as a stream of small pieces. It blocks, so it runs in a thread."""

import errno
import os
import stat
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile

from oceanfs.api.files import Skipped
from oceanfs.commands.long_paths import shortened
from oceanfs.volume.ignore_scope import GITIGNORE, MAX_GITIGNORE_BYTES
from oceanfs.volume.inode import SNAPSHOTS

PIECE_BYTES = 1 << 20


@dataclass(frozen=True, slots=True)
class HostEntry:
    """A file or directory of this machine.

    After a regular file come its `FileData` and an `EndOfFile` or a `Skipped`. After a directory come its entries and
    an `EndOfDirectory`.
    """

    path: bytes
    depth: int
    status: os.stat_result
    xattrs: dict[bytes, bytes]
    target: bytes
    names: frozenset[bytes]
    """The names in the directory, if the entry is one."""
    gitignore: bytes


@dataclass(frozen=True, slots=True)
class EndOfDirectory:
    """Follows the last entry of the directory at this depth."""

    depth: int


@dataclass(frozen=True, slots=True)
class FileData:
    """Some bytes of the file that is being read."""

    offset: int
    data: bytes


@dataclass(frozen=True, slots=True)
class EndOfFile:
    """Follows a file's last bytes, and gives its size with any final hole."""

    size_bytes: int


Piece = HostEntry | FileData | EndOfFile | EndOfDirectory | Skipped


def read_tree(top: bytes, avoid: Mapping[bytes, str], is_wanted: Callable[[bytes], bool]) -> Iterator[Piece]:
    """Follows no symlink, and touches no path in `avoid`, which gives the reason for each.

    It breaks off a file or directory that is no longer wanted.
    """
    stack: list[tuple[bytes, int] | EndOfDirectory] = [(top, 0)]
    while stack:
        if isinstance(step := stack.pop(), EndOfDirectory):
            yield step
            continue
        path, depth = step
        if not is_wanted(path):
            continue
        if path in avoid or (depth and os.path.basename(path) == SNAPSHOTS):
            yield Skipped(os.fsdecode(path), avoid.get(path, "that name is reserved"))
            continue
        try:
            with shortened(path) as short:
                status = os.lstat(short)
                target = os.readlink(short) if stat.S_ISLNK(status.st_mode) else b""
                names = frozenset(os.listdir(short) if stat.S_ISDIR(status.st_mode) else ())
                entry = HostEntry(path, depth, status, xattrs_of(short), target, names, _gitignore_in(short, names))
            yield entry
            if stat.S_ISDIR(status.st_mode):
                stack += [
                    EndOfDirectory(depth),
                    *((os.path.join(path, name), depth + 1) for name in sorted(names)[::-1]),
                ]
            elif stat.S_ISREG(status.st_mode):
                yield from takewhile(lambda _: is_wanted(path), _read_file(path))  # noqa: B023
        except OSError as error:
            yield Skipped(os.fsdecode(path), error.strerror or "it cannot be read")


def _gitignore_in(directory: bytes, names: frozenset[bytes]) -> bytes:
    """A `.gitignore` that cannot be read counts as empty here, and is reported when its own turn comes."""
    with suppress(OSError):
        if GITIGNORE in names and stat.S_ISREG(os.lstat(path := os.path.join(directory, GITIGNORE)).st_mode):
            with open(path, "rb") as file:
                return file.read(MAX_GITIGNORE_BYTES)
    return b""


def xattrs_of(path: bytes) -> dict[bytes, bytes]:
    try:
        names = os.listxattr(path, follow_symlinks=False)
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return {}
    return {os.fsencode(name): os.getxattr(path, name, follow_symlinks=False) for name in names}


def _read_file(path: bytes) -> Iterator[FileData | EndOfFile]:
    with shortened(path) as short:
        descriptor = os.open(short, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        yield from read_open_file(descriptor)
    finally:
        os.close(descriptor)


def read_open_file(descriptor: int) -> Iterator[FileData | EndOfFile]:
    offset, size_bytes = 0, os.fstat(descriptor).st_size
    while offset < size_bytes:
        try:
            offset = os.lseek(descriptor, offset, os.SEEK_DATA)
        except OSError as error:
            if error.errno != errno.ENXIO:  # only a hole is left
                raise
            break
        stop = min(os.lseek(descriptor, offset, os.SEEK_HOLE), offset + PIECE_BYTES, size_bytes)
        if not (data := os.pread(descriptor, max(stop - offset, 0), offset)):
            break
        yield FileData(offset, data)
        offset += len(data)
    yield EndOfFile(size_bytes)
