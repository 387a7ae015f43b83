"""System calls that `os` lacks in a Python built for old systems, as conda's is."""

import os

_PIDFD_OPEN, _MFD_CLOEXEC = 434, 1


def pidfd_open(pid: int) -> int:
    return os.pidfd_open(pid) if hasattr(os, "pidfd_open") else _of_libc("syscall", _PIDFD_OPEN, pid, 0)


def memfd_create(name: str) -> int:
    is_in_os = hasattr(os, "memfd_create")
    return os.memfd_create(name) if is_in_os else _of_libc("memfd_create", name.encode(), _MFD_CLOEXEC)


def _of_libc(function: str, *arguments: int | bytes) -> int:
    import ctypes

    result: int = getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments)
    if result < 0:
        raise OSError(code := ctypes.get_errno(), os.strerror(code))
    return result
