"""Finds out whether SELinux keeps a system unit from running this Python, as it does one in a home directory."""

import os
import sys
from contextlib import suppress
from pathlib import Path

ENFORCE = Path("/sys/fs/selinux/enforce")


def is_enforcing() -> bool:
    with suppress(OSError):
        return ENFORCE.read_text().strip() == "1"
    return False


def refusal_of_system_unit() -> str | None:
    """Returns a sentence with the cause and the cure. systemd must follow the link to Python, and run its target."""
    if not (is_enforcing() and any(map(_is_users_own, (sys.executable, os.path.realpath(sys.executable))))):
        return None
    return (
        f"SELinux does not let a system unit run {sys.executable}, which it counts as a user's own file; use "
        "`oceanfs-ctl service install` without --system, or install OceanFS under /opt with the system's Python."
    )


def _is_users_own(path: str) -> bool:
    try:
        kind = os.getxattr(path, "security.selinux", follow_symlinks=False).split(b":")[2]
    except (OSError, IndexError):  # a filesystem with no labels, such as NFS
        return Path(path).is_relative_to(Path.home()) or path.startswith("/home/")
    return b"home" in kind or kind in (b"user_tmp_t", b"nfs_t")
