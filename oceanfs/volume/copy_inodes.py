"""Copies chosen inodes from one tree to another, with their names, and leaves the tree well formed.

This is how a unit is held back: from an update while a program is changing it, and from the view while one uses it.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

from oceanfs.volume.inode import Ino
from oceanfs.volume.keys import KeyKind, key_for
from oceanfs.volume.records import Records


def with_dependents(inos: Iterable[Ino], target: Records, *sources: Records) -> set[Ino]:
    """Returns these inodes, and every one that must go along if they are copied from any of the sources."""
    found, queue = set[Ino](), list(inos)
    while queue:
        if (ino := queue.pop()) not in found:
            found.add(ino)
            for source in sources:
                queue += _in_the_way(ino, target, source)
                queue += _out_of_place(ino, target, source)
    return found


def _out_of_place(ino: Ino, target: Records, source: Records) -> Iterator[Ino]:
    """Yields the missing directories above an inode. For a directory it adds the moved ones, to prevent a cycle."""
    yield from (link.parent for link in source.links(ino) if link.parent not in target)
    if (inode := source.inode(ino)) is not None and inode.is_directory:
        above = (link.parent for link in source.ancestry(ino))
        # The nearest is enough, since it is asked about in its turn.
        yield from islice((each for each in above if target.first_link(each) != source.first_link(each)), 1)


def _in_the_way(ino: Ino, target: Records, source: Records) -> Iterator[Ino]:
    yield from filter(None, (target.entry(*link) for link in source.links(ino)))
    if ino not in source:
        yield from (child for _, child in target.entries(ino))
    for lineage in _lineages(ino, target, source):
        yield from filter(None, (source.heir(lineage), target.heir(lineage)))


def _lineages(ino: Ino, *trees: Records) -> set[Ino]:
    return {Ino(inode.lineage) for tree in trees if (inode := tree.inode(ino)) and inode.lineage} | {ino}


def copy_inodes(inos: set[Ino], source: Records, target: Records) -> None:
    """Copies `inos`, which must come from `with_dependents`. One that the source lacks is erased."""
    order = sorted(inos)
    lineages = {lineage for ino in order for lineage in _lineages(ino, source, target)}
    for ino in order:
        for link in target.links(ino):
            target.unlink(ino, link)
    for ino in order:
        _copy_records(ino, source, target)
    for ino in order:
        for link in source.links(ino):
            target.link(ino, link)
    for key in (key_for(lineage, KeyKind.HEIR) for lineage in lineages):
        if (heir := source.draft.get(key)) != target.draft.get(key):
            target.draft.set(key, heir)


def _copy_records(ino: Ino, source: Records, target: Records) -> None:
    """Copies all of an inode but its names. A directory keeps the children that it has in the target."""
    had, inode = target.inode(ino), source.inode(ino)
    target.erase(ino)
    if inode is not None:
        target.copy_inode(ino, source, ino)
        children, subdirectories = (0, 0) if had is None else (had.children, had.subdirectories)
        target.put_inode(ino, inode._replace(links=0, children=children, subdirectories=subdirectories))
        if source.conflict(ino) is not None:
            target.copy_conflict(ino, source, ino)
    if (alias := source.draft.get(key_for(ino, KeyKind.ALIAS))) is not None:
        target.draft.set(key_for(ino, KeyKind.ALIAS), alias)
