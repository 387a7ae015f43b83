"""System calls that `os` lacks, always or in a Python built for old systems, as conda's is."""

import errno
import os
import struct
import time
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import ctypes

_PIDFD_OPEN, _MFD_CLOEXEC = 434, 1
_OPEN_TREE, _OPEN_TREE_CLONE, _AT_FDCWD = 428, 1, -100
_OPENAT2, _RESOLVE_NO_XDEV, _RESOLVE_NO_SYMLINKS, _RESOLVE_BENEATH = 437, 1, 4, 8
_CLONE_NEWNS, _CLONE_NEWUSER = 0x20000, 0x10000000
_TFD_TIMER_ABSTIME, _TFD_TIMER_CANCEL_ON_SET = 1, 2
IN_MODIFY, IN_MOVE, IN_DELETE, IN_DELETE_SELF, IN_MOVE_SELF = 0x2, 0xC0, 0x200, 0x400, 0x800


def sync_directory(directory: os.PathLike[str]) -> None:
    """Makes the names in a directory durable. A filesystem that cannot, as some network ones, answers EINVAL."""
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
    finally:
        os.close(descriptor)


def is_on_read_only_disk(directory: os.PathLike[str]) -> bool:
    """Finds out by touching the directory, since ext4 tells neither `statvfs` nor `access` after an error."""
    try:
        os.utime(directory)
    except OSError as error:
        return error.errno == errno.EROFS
    return False


def pidfd_open(pid: int) -> int:
    return os.pidfd_open(pid) if hasattr(os, "pidfd_open") else _of_libc("syscall", _PIDFD_OPEN, pid, 0)


def memfd_create(name: str) -> int:
    is_in_os = hasattr(os, "memfd_create")
    return os.memfd_create(name) if is_in_os else _of_libc("memfd_create", name.encode(), _MFD_CLOEXEC)


def clock_change_timer() -> int:
    """Returns a descriptor that is readable once the wall clock is set or the machine resumes, or else after a day."""
    timer = _of_libc("timerfd_create", time.CLOCK_REALTIME, os.O_CLOEXEC)
    try:
        setting = struct.pack("llll", 0, 0, int(time.clock_gettime(time.CLOCK_REALTIME)) + 86_400, 0)
        _of_libc("timerfd_settime", timer, _TFD_TIMER_ABSTIME | _TFD_TIMER_CANCEL_ON_SET, setting, None)
    except OSError:
        os.close(timer)
        raise
    return timer


def inotify_init() -> int:
    return _of_libc("inotify_init1", os.O_CLOEXEC | os.O_NONBLOCK)


def inotify_add_watch(inotify: int, path: os.PathLike[str], mask: int) -> None:
    _of_libc("inotify_add_watch", inotify, os.fsencode(path), mask)


def open_beneath(directory: int, path: bytes, flags: int) -> int:
    """Opens a path that stays below the directory and in its mount, and that leads through no symlink."""
    how = struct.pack("=QQQ", flags | os.O_CLOEXEC, 0, _RESOLVE_NO_XDEV | _RESOLVE_NO_SYMLINKS | _RESOLVE_BENEATH)
    return _of_libc("syscall", _OPENAT2, directory, path, how, len(how))


def clone_mount(mountpoint: str) -> int:
    """Returns a descriptor of a copy of the mount, which is attached nowhere and ends with the descriptor."""
    return _of_libc("syscall", _OPEN_TREE, _AT_FDCWD, os.fsencode(mountpoint), _OPEN_TREE_CLONE | os.O_CLOEXEC)


def unshare_mounts() -> None:
    """Gives this process its own copy of all mounts, and the right to clone them."""
    _of_libc("unshare", _CLONE_NEWUSER | _CLONE_NEWNS)


@cache
def _libc() -> "ctypes.CDLL":
    import ctypes

    return ctypes.CDLL(None, use_errno=True)


def _of_libc(function: str, *arguments: int | bytes | None) -> int:
    import ctypes

    result: int = getattr(_libc(), function)(*arguments)
    if result < 0:
        raise OSError(code := ctypes.get_errno(), os.strerror(code))
    return result
