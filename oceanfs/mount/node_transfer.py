"""Moves what the kernel holds of a directory from one folder to another, which has the same files.

Working directories, open files and inode numbers so outlast a switch. Whatever differs is looked up again.
"""

import stat
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from oceanfs.blocks.names import MissingBlock
from oceanfs.mount.invalidation import Invalidator
from oceanfs.mount.operations import Operations
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.records import Inherited
from oceanfs.volume.working import WorkingCopy


class TransferSide(NamedTuple):
    """One of the two folders, and the directory in it."""

    working: WorkingCopy
    operations: Operations
    invalidator: Invalidator
    top: Ino


def transfer_nodes(source: TransferSide, target: TransferSide) -> None:
    """Moves the nodes beneath the top, whose own node the caller has given to the target."""
    nodes, moved = source.invalidator.nodes, dict[int, Ino]()
    directories = [(source.top, target.top)]
    for old_directory, new_directory in directories:
        with suppress(MissingBlock):
            for name, ino, twin in _pairs(source, target, old_directory, new_directory):
                if ino is None or twin is None or not _is_alike(source, ino, target, twin):
                    target.invalidator.entry(Link(new_directory, name))
                    continue
                for node in nodes.nodes_of(ino):
                    nodes.give(node, target.invalidator.nodes, twin)
                    target.invalidator.attributes_of(node)
                    moved[node] = ino
                if target.working.layers.inode(twin).is_directory:
                    directories.append((ino, twin))
        target.invalidator.entry(Link(new_directory, b".snapshots"))
    for node in target.invalidator.nodes.nodes_of(target.top):
        target.invalidator.attributes_of(node)
        moved[node] = source.top
    source.operations.give_handles(moved, target.operations)
    twins = Inherited(source.working.layers.shared, {source.top: target.top}.get, target.working.layers.shared.entry)

    def twin_of(link: Link) -> Link | None:
        return None if (directory := twins.of(link.parent)) is None else Link(directory, link.name)

    source.operations.programs.give(target.operations.programs, twin_of)


def _pairs(
    source: TransferSide, target: TransferSide, old_directory: Ino, new_directory: Ino
) -> Iterator[tuple[bytes, Ino | None, Ino | None]]:
    """Yields each name of which the kernel may have cached the inode, or that it is absent."""
    old, new = dict(source.working.layers.entries(old_directory)), dict(target.working.layers.entries(new_directory))
    for name in old | new:
        is_held = name in old and source.invalidator.nodes.holds(old[name])
        is_moved_link = name in old and name in new and target.invalidator.nodes.holds(new[name]) and not is_held
        if is_held or is_moved_link or name not in old:
            yield name, old.get(name) if is_held else None, new.get(name)


def _is_alike(source: TransferSide, ino: Ino, target: TransferSide, twin: Ino) -> bool:
    if ino in source.working.names.hidden or twin in target.working.names.hidden:
        return False
    with suppress(MissingBlock, OSError):
        source.working.files.flush(ino)
        old, new = source.working.layers.inode(ino), target.working.layers.inode(twin)
        return stat.S_IFMT(old.mode) == stat.S_IFMT(new.mode) and old.reads_like(new)
    return False
