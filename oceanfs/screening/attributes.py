"""Takes from an inode what would give its writer power over this machine, here or in a copy that keeps attributes."""

import os
import stat

from oceanfs.volume.acl import ACL_NAMES
from oceanfs.volume.inode import LOCAL_BIT, MAX_FILE_BYTES, MOUNTING_USER, ROOT, Ino, Inode, Link
from oceanfs.volume.layers import Layers

_KINDS = {stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK}
_SET_ID = stat.S_ISUID | stat.S_ISGID
_MAX_COUNT = (1 << 31) - 1
_IS_ROOT = os.getuid() == 0


def without_powers(ino: Ino, inode: Inode, *, keeps_owner: bool = _IS_ROOT) -> Inode:
    """An ordinary user could not change or delete what another uid owns. Root can, and may serve many users."""
    mode = as_directory(inode).mode if ino == ROOT else inode.mode
    mode &= ~stat.S_ISUID if stat.S_ISDIR(mode) else ~_SET_ID
    uid, gid = (each if keeps_owner and 0 <= each < MOUNTING_USER else MOUNTING_USER for each in (inode.uid, inode.gid))
    subdirectories = inode.subdirectories & _MAX_COUNT
    if (mode, uid, gid, 0, subdirectories) == (inode.mode, inode.uid, inode.gid, inode.rdev, inode.subdirectories):
        return inode
    return inode._replace(mode=mode, uid=uid, gid=gid, rdev=0, subdirectories=subdirectories)


def as_directory(root: Inode) -> Inode:
    """A nested folder's root is shown inside its parent, where a forged one would be a symlink to anything."""
    return root if root.is_directory else root._replace(mode=stat.S_IFDIR | root.mode & 0o7777)


def is_powerless_xattr(name: bytes) -> bool:
    """`security.` has capabilities and labels, and the kernel and root's programs act on `trusted.`."""
    return name.startswith(b"user.") or name in ACL_NAMES


def is_sound_entry(layers: Layers, link: Link, ino: Ino) -> bool:
    """Whether an entry is one that OceanFS could have made. All that judges a file by its place relies on its links."""
    if ino <= ROOT or ino >= 2 * LOCAL_BIT or not (tree := layers.tree_of(ino)).has_link(ino, link):
        return False
    if (inode := tree.inode(ino)) is None or inode.mode & ~0o7777 not in _KINDS:
        return False
    sizes = inode.content.size_bytes, inode.content.stored_bytes
    return 0 <= inode.links <= _MAX_COUNT and 0 <= min(sizes) <= max(sizes) <= MAX_FILE_BYTES
