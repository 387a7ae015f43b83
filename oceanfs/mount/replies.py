"""Stands between the volume and pyfuse3: turns inodes into attributes, and errors into errnos."""

import errno
import functools
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from stat import S_ISDIR
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import pyfuse3

from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.space import RoomNeeded
from oceanfs.filesystem.latency import LATENCIES
from oceanfs.runtime.foreground import Foreground
from oceanfs.transfer.fetcher import Fetcher, Unavailable
from oceanfs.volume.inode import MOUNTING_USER, FsError, Inode, Owner

log = logging.getLogger(__name__)

IO_BLOCK_BYTES = 128 << 10
DIRECTORY_BYTES = 4096


class _Handlers(Protocol):
    fetcher: Fetcher
    foreground: Foreground


class Postponed(Exception):
    """A handler raises this to have `wait` awaited. The handler then runs again, unless the wait `is_final`."""

    def __init__(self, wait: Callable[[], Awaitable[Any]], *, is_final: bool = False) -> None:
        self.wait, self.is_final = wait, is_final


H = TypeVar("H", bound=_Handlers)
P = ParamSpec("P")
T = TypeVar("T")


def handler(operation: Callable[Concatenate[H, P], T]) -> Callable[Concatenate[H, P], Coroutine[Any, Any, T]]:
    """Makes a plain function a handler. It never yields halfway: after a fetch it starts again from the top."""

    name = operation.__name__.lstrip("_")

    @functools.wraps(operation)
    async def handle(self: H, /, *args: P.args, **kwargs: P.kwargs) -> T:
        began_s = time.monotonic()
        try:
            while True:
                try:
                    return operation(self, *args, **kwargs)
                except MissingBlock as missing:
                    await self.fetcher.fetch_missing(missing)
                except RoomNeeded as needed:
                    await needed.make_room()
                except Postponed as postponed:
                    result: T = await postponed.wait()
                    if postponed.is_final:
                        return result
        except pyfuse3.FUSEError:
            raise
        except Exception as error:
            raise fuse_error(name, error) from None
        finally:
            self.foreground.last_request_s = ended_s = time.monotonic()
            if LATENCIES.is_on:
                LATENCIES.note(name, ended_s - began_s)

    return handle


def fuse_error(operation: str, error: Exception) -> pyfuse3.FUSEError:
    """Returns the error to answer a request with, and logs a surprise. pyfuse3 ends the mount on any other kind."""
    if isinstance(error, FsError) and error.errno is not None:
        return pyfuse3.FUSEError(error.errno)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return pyfuse3.FUSEError(errno.ENOSPC)
    if isinstance(error, OSError) and error.errno == errno.EROFS:
        return pyfuse3.FUSEError(errno.EROFS)
    if isinstance(error, Unavailable):
        log.warning("%s failed: %s", operation, error)
    else:
        log.error("%s failed", operation, exc_info=error)
    return pyfuse3.FUSEError(errno.EIO)


def attributes(node: int, inode: Inode, owner: Owner) -> pyfuse3.EntryAttributes:
    mode, uid, gid, atime_ns, mtime_ns, ctime_ns, rdev, links, _, subdirectories, _, _, _, _, _, content = inode
    reply = pyfuse3.EntryAttributes()
    reply.st_ino, reply.st_mode, reply.st_rdev = node, mode, rdev
    reply.st_uid = owner.uid if uid == MOUNTING_USER else uid
    reply.st_gid = owner.gid if gid == MOUNTING_USER else gid
    reply.st_atime_ns, reply.st_mtime_ns, reply.st_ctime_ns = atime_ns, mtime_ns, ctime_ns
    reply.st_blksize = IO_BLOCK_BYTES
    if S_ISDIR(mode):
        reply.st_nlink = 2 + subdirectories if links else 0
        reply.st_size, reply.st_blocks = DIRECTORY_BYTES, DIRECTORY_BYTES // 512
    else:
        reply.st_nlink = links
        reply.st_size, reply.st_blocks = content.size_bytes, (content.stored_bytes + 511) // 512
    return reply
