"""Finds a place for ignored entries whose shared directory has gone.

If a merge folded the directory into another, they go there. If it was deleted, they go to a local directory with a
name of its own: under the old name, whatever was saved there later would stay local too.
"""

from collections.abc import Iterator
from itertools import count

from oceanfs.volume.inode import LOCAL_BIT, MAX_NAME_BYTES, ROOT, Ino, Inode, InodeNumbers, Link
from oceanfs.volume.keys import ino_in, key_for
from oceanfs.volume.layers import Layers, is_local
from oceanfs.volume.records import Records

SUFFIX = b".ignored"


def directories_with_local_entries(layers: Layers) -> Iterator[Ino]:
    """The shared ones. The trees may change between two."""
    ino, end = Ino(0), key_for(LOCAL_BIT, 0)
    while found := next(layers.local.draft.scan(key_for(ino + 1, 0), end), None):
        yield (ino := ino_in(found[0]))


def rehouse(layers: Layers, ino: Ino, past: Records | None, numbers: InodeNumbers) -> list[Link]:
    """`past` has the directory, if that is known. Returns the links made."""
    stub, children, made = layers.local[ino], list(layers.local.entries(ino)), list[Link]()
    home = layers.shared.resolve(ino)
    if is_deleted := home == ino and bool(children):
        home, names = _last_place(layers, ino, past)
        for name in (_with_suffix(names[0], SUFFIX), *names[1:]):
            home = _local_directory(layers, Link(home, name), stub, numbers, made)
    for name, child in children:
        layers.local.unlink(child, Link(ino, name))
        # What was rehoused here earlier gets its name back, so that renaming the top back restores every path.
        wanted = Link(home, (name.removesuffix(SUFFIX) or name) if is_deleted else name)
        made.append(next(link for link in _variants(wanted) if layers.local.entry(*link) is None))
        layers.link(child, made[-1], None)
    layers.local.erase(ino)
    return made


def _last_place(layers: Layers, ino: Ino, past: Records | None) -> tuple[Ino, list[bytes]]:
    """The nearest directory above it that remains, and the path down from there."""
    names: list[bytes] = []
    for link in () if past is None else past.ancestry(ino):
        names.insert(0, link.name)
        if (parent := layers.shared.resolve(link.parent)) in layers.shared:
            return parent, names
    return ROOT, [b"%x" % ino]


def _local_directory(layers: Layers, wanted: Link, model: Inode, numbers: InodeNumbers, made: list[Link]) -> Ino:
    for link in _variants(wanted):
        if (ino := layers.lookup(*link)) is None:
            layers.local.put_inode(ino := numbers.take(local=True), model._replace(children=0, subdirectories=0))
            layers.link(ino, link, None)
            made.append(link)
        if is_local(ino) and layers.local[ino].is_directory:
            return ino
    raise AssertionError("there is no end of variants")


def _variants(link: Link) -> Iterator[Link]:
    yield link
    for number in count(2):
        yield Link(link.parent, _with_suffix(link.name, b"-%d" % number))


def _with_suffix(name: bytes, suffix: bytes) -> bytes:
    return name[: MAX_NAME_BYTES - len(suffix)] + suffix
