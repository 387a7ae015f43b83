"""Makes open SQLite connections read their write-ahead log anew, after it has been replaced under them.

A connection compares the header of the shared-memory file with its own copy each time that it has taken a read lock.
The layout is that of SQLite's "WAL-mode File Format", in this machine's byte order.
"""

import os
import struct

from oceanfs.merge.units.sqlite_logs import WAL_HEADER, WAL_VERSION, checksum

_HEADER = struct.Struct("=I4x4sB3x16x8s")
"""The version, a count of changes, whether it is initialised, and the salts. The fields left out describe frames."""
_CHECKPOINT = struct.Struct("=8x4I16x")
_UNUSED_MARK = 0xFFFFFFFF


def outdating_header(log_bytes: int) -> bytes:
    """Returns a start for the shared-memory file that differs from every connection's copy.

    An invalid header has SQLite rebuild the file from the log. But all empty logs would give one header, and a
    connection would then keep its cached pages. So for an empty log this is a valid header, with random numbers.
    """
    header = _HEADER.pack(WAL_VERSION, os.urandom(4), True, os.urandom(8))
    header += struct.pack("=II", *checksum("=", header, [0, 0]))
    start = 2 * header + _CHECKPOINT.pack(*[_UNUSED_MARK] * 4)
    return start if log_bytes <= WAL_HEADER.size else bytes(len(start))
