"""When a file was made. Python's `os.stat` does not report that on Linux."""

import ctypes
import os
import struct
from pathlib import Path

_AT_FDCWD = -100
_STATX_BTIME = 0x800
_STATX = struct.Struct("=I76xqI164x")  # the mask of valid fields, then the birth time's seconds and nanoseconds


def birth_ns(path: Path) -> int:
    """Returns a file's birth time. If the filesystem keeps none, returns the change time, which `chmod` moves too."""
    statx, answer = getattr(ctypes.CDLL(None), "statx", None), ctypes.create_string_buffer(_STATX.size)
    if statx is not None and statx(_AT_FDCWD, os.fsencode(path), 0, _STATX_BTIME, answer) == 0:
        mask, seconds, nanoseconds = _STATX.unpack(answer.raw)
        if mask & _STATX_BTIME:
            return int(seconds * 10**9 + nanoseconds)
    return path.stat().st_ctime_ns
