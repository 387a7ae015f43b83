"""Names an inode's type as results do."""

import stat

from oceanfs.api.library_results import Kind
from oceanfs.volume.inode import Inode

_KINDS: dict[int, Kind] = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}


def kind_of(inode: Inode) -> Kind:
    return _KINDS.get(stat.S_IFMT(inode.mode), "other")
