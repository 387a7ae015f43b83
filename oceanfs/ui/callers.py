"""Finds which user of this machine is at the other end of a connection on loopback."""

import os
import socket
import sys
from contextlib import suppress

_ESTABLISHED = "01"
READINGS = 3
"""The kernel's table is read in pieces, and a reading may miss a socket while others come and go."""


def is_from_owner(connection: socket.socket) -> bool:
    """Whether the caller could run `oceanfs-ctl` on this device anyway. A tunnel's end belongs to whoever logged in."""
    ends = _spelled(*connection.getpeername()), _spelled(*connection.getsockname())
    with suppress(OSError):
        for _ in range(READINGS):
            if (user := _user_of(*ends)) is not None:
                return user in (os.geteuid(), 0)
    return False


def _user_of(local: str, remote: str) -> int | None:
    """A socket that its program has closed has no inode, and may be listed as root's."""
    with open("/proc/net/tcp") as table:
        for _, near, far, state, _, _, _, user, _, inode, *_ in map(str.split, table):
            if (near, far, state) == (local, remote, _ESTABLISHED) and inode != "0":
                return int(user)
    return None


def _spelled(host: str, port: int) -> str:
    return f"{int.from_bytes(socket.inet_aton(host), sys.byteorder):08X}:{port:04X}"
