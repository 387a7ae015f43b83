"""Tunes memory management for a process that moves large buffers and keeps many small objects."""

import ctypes
import gc
import resource
import time

import trio

from oceanfs.blocks.cache import clear_spare_caches
from oceanfs.runtime.ticks import next_tick_s

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
QUIET_S, QUIET_SHARE = 15, 0.03
"""The process is idle when it has used less than this share of a core for this long."""
MIN_GROWTH_BYTES = 2 << 20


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


async def release_when_idle() -> None:
    """Gives back the caches and the freed memory that work has left, once that work is over."""
    least_bytes = _resident_bytes()
    await trio.sleep_until(next_tick_s(QUIET_S))
    while True:
        used_s = time.process_time()
        await trio.sleep_until(next_tick_s(QUIET_S))
        if time.process_time() - used_s < QUIET_S * QUIET_SHARE and _resident_bytes() > least_bytes + MIN_GROWTH_BYTES:
            clear_spare_caches()
            if (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)) is not None:
                trim(0)
            least_bytes = _resident_bytes()


def _resident_bytes() -> int:
    """Leaves out the pages of files, which the kernel can take back by itself."""
    with open("/proc/self/statm", "rb") as statm:
        _, resident, of_files, *_ = map(int, statm.read().split())
    return (resident - of_files) * resource.getpagesize()
