"""Makes a file really occupy disk space, on filesystems where neither `fallocate` nor a run of zeros does.

ZFS accepts `fallocate` and leaves a hole, and a filesystem that compresses stores no zeros. So a file counts for the
blocks that it has, never for its length, and random bytes fill what `fallocate` did not.
"""

import os
from contextlib import suppress
from pathlib import Path

_PIECE_BYTES = 1 << 20
"""Each piece is an extent of its own, since btrfs frees nothing of an extent until all of it is cut off."""


def allocated_bytes(path: Path) -> int:
    """Returns how much space the file holds, which is none if it is missing."""
    try:
        found = path.stat()
    except FileNotFoundError:
        return 0
    return min(found.st_size, found.st_blocks * 512)


def allocate(path: Path, held_bytes: int, wanted_bytes: int) -> int:
    """Grows a file that holds `held_bytes` as far toward `wanted_bytes` as the disk allows. Returns what it holds."""
    # Where the kernel has no fallocate, glibc reads and writes a byte of each block, so O_APPEND would not do.
    with suppress(OSError), open(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b", buffering=0) as file:
        try:
            with suppress(OSError):
                for start in range(held_bytes, wanted_bytes, _PIECE_BYTES):
                    os.posix_fallocate(file.fileno(), start, min(wanted_bytes - start, _PIECE_BYTES))
            if allocated_bytes(path) >= wanted_bytes:
                held_bytes = wanted_bytes
            file.seek(held_bytes)
            while held_bytes < wanted_bytes:
                held_bytes += file.write(os.urandom(min(wanted_bytes - held_bytes, _PIECE_BYTES)))
        finally:
            file.truncate(held_bytes)
    return held_bytes
