"""A target that is a directory. One that does not exist is away rather than empty, as a disk that is unplugged."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TypeVar

import trio

from oceanfs.archive.target import MAX_LISTED, StoredObject, TargetError, TargetFull
from oceanfs.syscalls import sync_directory

T = TypeVar("T")

DRAFT = ".part"
MAX_DEPTH = 2


class DirectoryTarget:
    """Keeps each object as a file below one root."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._threads = trio.CapacityLimiter(8)  # its own, so that a hung disk takes no thread that the store needs

    async def create(self) -> None:
        await self._in_thread(self._create)

    async def put(self, key: str, data: bytes) -> str:
        return await self.put_piece(key, 0, data, is_last=True)

    async def put_piece(self, key: str, start: int, data: bytes, *, is_last: bool) -> str:
        """Writes part of an object. The pieces must come in order, and the object appears with the last."""
        return await self._run(lambda root: _write(root, key, start, data, is_last))

    async def get(self, key: str, start: int, size_bytes: int) -> bytes:
        return await self._run(lambda root: _read(root / key, start, size_bytes))

    async def list(self, folder: str) -> list[StoredObject]:
        return await self._run(lambda root: [*islice(_entries(root, folder, MAX_DEPTH), MAX_LISTED)])

    async def delete(self, key: str) -> None:
        await self._run(lambda root: (root / key).unlink(missing_ok=True))

    async def _run(self, work: Callable[[Path], T]) -> T:
        """The root is held open, so that the work ends on the disk that was checked, though that is unmounted."""

        def checked() -> T:
            descriptor = os.open(self._root, os.O_PATH | os.O_DIRECTORY)
            try:
                self._check(opened := Path(f"/proc/self/fd/{descriptor}"))
                return work(opened)
            finally:
                os.close(descriptor)

        return await self._in_thread(checked)

    def _check(self, opened: Path) -> None:
        """A subclass raises `TargetError` here if the directory is not the one that was meant."""

    async def _in_thread(self, work: Callable[[], T]) -> T:
        try:
            return await trio.to_thread.run_sync(work, abandon_on_cancel=True, limiter=self._threads)
        except OSError as error:
            kind = TargetFull if error.errno in (errno.ENOSPC, errno.EDQUOT) else TargetError
            raise kind(f"cannot be used ({error.strerror})") from None

    def _create(self) -> None:
        for path in reversed([each for each in (self._root, *self._root.parents) if not each.exists()]):
            path.mkdir(exist_ok=True)
            sync_directory(path.parent)


def _write(root: Path, key: str, start: int, data: bytes, is_last: bool) -> str:
    path, draft = root / key, root / (key + DRAFT)
    if not start:
        for folder in reversed(Path(key).parents[:-1]):
            with suppress(FileExistsError):
                (root / folder).mkdir()
                sync_directory((root / folder).parent)
        draft.unlink(missing_ok=True)
    try:
        flags = os.O_WRONLY | os.O_APPEND | os.O_NOFOLLOW | (0 if start else os.O_CREAT | os.O_EXCL)
        with open(os.open(draft, flags, 0o666), "ab") as file:
            if file.tell() != start:
                raise OSError(errno.EINVAL, "a piece came out of order")
            file.write(data)
            if not is_last:
                return ""
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        draft.unlink(missing_ok=True)
        raise
    draft.replace(path)
    sync_directory(path.parent)
    return str(path.stat().st_mtime_ns)


def _read(path: Path, start: int, size_bytes: int) -> bytes:
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb", 0) as file:
            return os.pread(file.fileno(), size_bytes, start)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.EIO):  # a bad sector loses one object, and not the target
            return b""
        raise


def _entries(root: Path, folder: str, depth: int) -> Iterator[StoredObject]:
    with suppress(FileNotFoundError), os.scandir(root / folder) as found:
        for each in found:
            if each.is_file(follow_symlinks=False):
                with suppress(FileNotFoundError):
                    facts = each.stat(follow_symlinks=False)
                    yield StoredObject(f"{folder}/{each.name}", facts.st_size, str(facts.st_mtime_ns))
            elif depth > 1 and each.is_dir(follow_symlinks=False):
                yield from _entries(root, f"{folder}/{each.name}", depth - 1)
