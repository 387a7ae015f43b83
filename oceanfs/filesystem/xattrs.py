"""Decides which extended attributes there can be, and who sees them. The kernel leaves both to the filesystem."""

import errno

from oceanfs.volume.acl import ACL_NAMES
from oceanfs.volume.inode import FsError

CAPABILITIES = b"security.capability"

_TRUSTED = b"trusted."
_NAMESPACES = (b"user.", b"security.", _TRUSTED)
"""Of `system.` there are only the two ACLs. A program that stored another would take it to be enforced."""


def check_xattr_name(name: bytes) -> None:
    if not (name.startswith(_NAMESPACES) or name in ACL_NAMES):
        raise FsError(errno.EOPNOTSUPP)
    if name in _NAMESPACES:
        raise FsError(errno.EINVAL)


def is_listed(name: bytes, uid: int) -> bool:
    """Whether to list a name, which this user must be able to read: `cp -a` and `rsync -X` fail on any other."""
    return name in ACL_NAMES or (name.startswith(_NAMESPACES) and (uid == 0 or not name.startswith(_TRUSTED)))
