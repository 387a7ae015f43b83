"""Marks files as they are published. A merge may run on any device, so what it must know travels in the tree."""

from oceanfs.volume.inode import Ino, Inode, Mark
from oceanfs.volume.keys import Kind, split_key
from oceanfs.volume.layers import Layers
from oceanfs.volume.records import Records

REWRITE_NS = 10 * 10**9
"""A file still open this long after it was emptied is a log, and no longer half of a save."""


def mark_changed_files(shared: Records, emptied_ns: dict[Ino, int]) -> None:
    if not emptied_ns:
        return
    for key, value in shared.draft.edits():
        ino, kind, _ = split_key(key)
        if kind != Kind.INODE or value is None or ino not in emptied_ns:
            continue
        inode = Inode.from_value(value)
        if inode.ctime_ns - emptied_ns[ino] < REWRITE_NS and not inode.marks & Mark.UNFINISHED:
            shared.put_inode(ino, inode._replace(marks=inode.marks | Mark.UNFINISHED.value))


def mark_finished(layers: Layers, ino: Ino) -> None:
    inode = layers.shared.inode(ino)
    if inode is not None and inode.marks & Mark.UNFINISHED:
        with layers.change():
            layers.shared.put_inode(ino, inode._replace(marks=inode.marks & ~Mark.UNFINISHED.value))
