"""Reaches this machine's paths that are longer than the 4,096 bytes that the kernel takes at once."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

SHORT_BYTES = 3000
"""A path of this length leaves room for a few more names."""


@contextmanager
def shortened(path: bytes) -> Iterator[bytes]:
    """Yields a short path to the same place, and whose parent is the same. It is good only in this process."""
    if len(path) <= SHORT_BYTES:
        yield path
        return
    descriptor: int | None = None
    try:
        while (cut := path.rfind(b"/", 0, SHORT_BYTES)) > 0:
            above, descriptor = descriptor, os.open(path[:cut], os.O_PATH | os.O_DIRECTORY, dir_fd=descriptor)
            if above is not None:
                os.close(above)
            path = path[cut + 1 :]
        yield path if descriptor is None else b"/proc/self/fd/%d/./%s" % (descriptor, path)
    finally:
        if descriptor is not None:
            os.close(descriptor)
