"""Puts back an open file that another device deleted, once it is written to: an edit wins against a delete."""

from dataclasses import dataclass
from itertools import count

from oceanfs.volume.acl import Acls
from oceanfs.volume.conflict import ConflictRecord, local_conflict_name
from oceanfs.volume.inode import ROOT, Ino, Inode, InodeNumbers, Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.records import Records


@dataclass(frozen=True, slots=True)
class LastPlace:
    """Where a file was before it was deleted."""

    links: tuple[Link, ...]
    """The file's link, and then those of the directories above it."""
    parents: tuple[tuple[Inode, Acls], ...]
    """The directory that each link was in."""

    @staticmethod
    def of(ino: Ino, records: Records) -> "LastPlace":
        links = tuple(records.ancestry(ino))
        return LastPlace(links, tuple((records[parent], Acls.of(records, parent)) for parent, _ in links))


def undelete(layers: Layers, ino: Ino, place: LastPlace, numbers: InodeNumbers, device: str, now_ns: int) -> list[Link]:
    """Gives the orphan its old name, or a conflict copy's if that is taken. Returns the links that it made."""
    shared, name = layers.shared, place.links[0].name
    parent, made = _directory_for(layers, place, numbers, now_ns)
    occupant, copy_name = layers.occupant(parent, name), None
    if occupant is not None:
        copy_names = (local_conflict_name(name, device, number) for number in count(ino))
        copy_name = next(each for each in copy_names if layers.occupant(parent, each) is None)
    link = Link(parent, copy_name or name)
    shared.copy_inode(ino, layers.orphans, ino)
    layers.orphans.erase(ino)
    shared.link(ino, link, now_ns)
    original = shared.lineage_of(shared.entry(parent, name) or ino)
    shared.set_conflict(ino, ConflictRecord(original, name, copy_name, device))
    return [*made, link]


def _directory_for(layers: Layers, place: LastPlace, numbers: InodeNumbers, now_ns: int) -> tuple[Ino, list[Link]]:
    """Recreates the directories that were deleted with the file, except where something else now has the name."""
    shared, made = layers.shared, []
    heirs = [shared.resolve(link.parent) for link in place.links]
    depth, parent = next(((depth, heir) for depth, heir in enumerate(heirs) if heir in shared), (0, ROOT))
    for above in reversed(range(depth)):
        link = Link(parent, place.links[above + 1].name)
        occupant = layers.occupant(*link)
        if occupant is None:
            parent, (inode, acls) = numbers.take(), place.parents[above]
            shared.put_inode(parent, inode._replace(links=0, children=0, subdirectories=0))
            acls.put(shared, parent)
            shared.link(parent, link, now_ns)
            made.append(link)
        elif occupant in shared and shared[occupant].is_directory:
            parent = occupant
    return parent, made
