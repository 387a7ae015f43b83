"""Decides when a file loses its setuid and setgid bits, where the kernel leaves that to the filesystem."""

import stat
from contextlib import suppress
from pathlib import Path

_CAP_FSETID = 1 << 4


def without_privileges(mode: int) -> int:
    """Returns a file's mode after an ordinary user has written to it."""
    return mode & ~(stat.S_ISUID | (stat.S_ISGID if mode & stat.S_IXGRP else 0))


def may_keep_setgid(file_gid: int, uid: int, gid: int, thread: int) -> bool:
    """Whether a caller is in a file's group, or has CAP_FSETID. A request names only the caller's main group."""
    if gid == file_gid:
        return True
    with suppress(OSError, KeyError):
        lines = Path(f"/proc/{thread}/status").read_bytes().split(b"\n")
        fields = {name: value.split() for name, _, value in (line.partition(b":") for line in lines)}
        # Anyone has every capability in a user namespace of their own, so only root's count.
        return b"%d" % file_gid in fields[b"Groups"] or (uid == 0 and bool(int(fields[b"CapEff"][0], 16) & _CAP_FSETID))
    return uid == 0
