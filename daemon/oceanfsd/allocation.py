"""Tunes memory management for a process that moves large buffers and keeps many small objects."""

import ctypes
import gc

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_allocation() -> None:
    # The caches make no cycles, and the default thresholds would scan them again and again. Much larger ones
    # make each scan long enough for programs to notice.
    gc.freeze()
    gc.set_threshold(4_000, 2, 1000)
    # glibc returns each freed megabyte to the kernel, and every page of the next one is then a fault.
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(_M_MMAP_THRESHOLD, 8 << 20)
        mallopt(_M_TRIM_THRESHOLD, 24 << 20)
        # Each arena takes 64 MiB of addresses, and glibc would make one for each thread, up to eight for each core.
        mallopt(_M_ARENA_MAX, 4)
