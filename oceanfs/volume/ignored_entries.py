"""Keeps ignored entries with their shared directory when another device deletes, replaces or restores it.

If a merge folded the directory into another, they go there. If it was deleted, they are put aside in a local directory
with a name of its own: under the old name, whatever was saved there later would stay local too. They return once a
shared directory has the old name again.
"""

import time
from collections.abc import Iterator
from itertools import count

from oceanfs.volume.files import Files
from oceanfs.volume.ignore_scope import PatternSource
from oceanfs.volume.inode import LOCAL_BIT, MAX_NAME_BYTES, ROOT, Ino, Inode, InodeNumbers, Link
from oceanfs.volume.keys import ino_in, key_for
from oceanfs.volume.layers import ORIGINAL_NAME, Layers, is_local
from oceanfs.volume.names import Names
from oceanfs.volume.records import Records

SUFFIX = b".ignored"


def directories_with_local_entries(layers: Layers) -> Iterator[Ino]:
    """Yields the shared directories that have local entries. The trees may change between two of them."""
    ino, end = Ino(0), key_for(LOCAL_BIT, 0)
    while found := next(layers.local.draft.scan(key_for(ino + 1, 0), end), None):
        yield (ino := ino_in(found[0]))


class IgnoredEntries:
    """Moves ignored entries out of shared directories that have gone, and back into those that return."""

    def __init__(self, layers: Layers, files: Files, names: Names, numbers: InodeNumbers) -> None:
        self._layers, self._files, self._names, self._numbers = layers, files, names, numbers
        self.watched: set[Ino] = set()
        """The local directories whose entries may come to belong in a shared one."""

    def watch(self, link: Link) -> None:
        """Watches the local directory of this name, if it is put aside or shadows a shared entry."""
        local = self._layers.local
        if (ino := local.entry(*link)) is None or not local[ino].is_directory:
            return
        if self._original_name(ino) is not None or self._layers.shared.entry(*link) is not None:
            self.watched.add(ino)

    def put_aside(self) -> list[bytes]:
        """Lists the paths of the directories that wait for a shared one to come back."""
        links = [self._layers.local.first_link(ino) for ino in self.watched if self._original_name(ino) is not None]
        return sorted(self._layers.path_of(link) for link in links if link is not None and not is_local(link.parent))

    def move_out(self, ino: Ino, past: Records | None) -> None:
        """Moves the local entries out of a shared directory that has gone. `past` is a tree that had it, if known."""
        layers, made = self._layers, list[Link]()
        home = layers.shared.resolve(ino)
        if home == ino and past is not None:
            self._drop_scratch(ino, past)
        with layers.change():
            if is_deleted := home == ino and bool(layers.local[ino].children):
                home, (first, *rest) = _last_place(layers, ino, past)
                home = self._aside(Link(home, _with_suffix(first, SUFFIX)), first, layers.local[ino], made)
                for name in rest:
                    home = self._aside(Link(home, name), name, layers.local[ino], made)
            for name, child in list(layers.local.entries(ino)):
                # What was put aside here earlier gets its name back, so that renaming the top restores every path.
                wanted = Link(home, (is_deleted and self._original_name(child)) or name)
                self._relink(child, Link(ino, name), wanted, made)
            layers.local.erase(ino)
        for link in made:
            self.watch(link)
            self._files.inode_cache.name_changed(link)

    def move_back(self, ino: Ino) -> None:
        """Moves the entries of a watched directory to the shared one where they belong, if that is there."""
        layers, link = self._layers, self._layers.local.first_link(ino)
        if link is None or is_local(link.parent):
            self.watched.discard(ino)
        elif link.parent not in layers.shared:
            return  # its own parent has gone, so it is about to be moved
        elif (name := self._original_name(ino)) is not None:
            if (home := self._shared_directory(layers.lookup(link.parent, name))) is not None:
                self._move_entries(ino, link, home)
        else:
            decision = self._names.scope_of(link.parent).excluding(link.name, is_directory=True)
            if decision is not None and decision.source is PatternSource.GITIGNORE:
                self.unite(link)
            self.watched.discard(ino)

    def unite(self, link: Link) -> None:
        """Lets a shared directory show, with the entries of the local one that was hiding it.

        A directory that a `.gitignore` matches is shared for the sake of the files that git tracks in it.
        """
        ino, home = self._layers.local.entry(*link), self._shared_directory(self._layers.shared.entry(*link))
        if ino is not None and home is not None:
            self._move_entries(ino, link, home)

    def _move_entries(self, top: Ino, top_link: Link, top_home: Ino) -> None:
        """Moves a local directory's entries into a shared one. One that was put aside stays if its name is taken."""
        layers, local, changed = self._layers, self._layers.local, list[Link]()
        pairs, emptied = [(top, top_link, top_home)], list[tuple[Ino, Ino]]()
        is_aside = self._original_name(top) is not None
        with layers.change():
            for ino, _, home in pairs:
                for name, child in list(local.entries(ino)):
                    inner_home = self._shared_directory(layers.lookup(home, name))
                    if inner_home is not None and local[child].is_directory:
                        pairs.append((child, Link(ino, name), inner_home))
                    elif not is_aside or (self._original_name(child) is None and layers.lookup(home, name) is None):
                        self._relink(child, Link(ino, name), Link(home, name), changed)
            for ino, link, home in reversed(pairs):
                if not local[ino].children:
                    local.remove(ino, link)
                    changed.append(link)
                    emptied.append((ino, home))
                elif all(self._original_name(child) is None for _, child in local.entries(ino)):
                    local.set_xattr(ino, ORIGINAL_NAME, None)  # or the rest would move back in the middle of a save
        for ino, home in emptied:
            self._files.relocate(ino, home)
        for link in changed:
            self._files.inode_cache.name_changed(link)

    def _drop_scratch(self, directory: Ino, past: Records) -> None:
        """Removes lock files and the like, which mean nothing without the repository or database that has gone."""
        layers = self._layers
        as_it_was = Layers(past.draft.base, past.draft.base)
        as_it_was.local = layers.local
        for name, child in list(layers.local.entries(directory)):
            if layers.local[child].is_file and self._names.is_scratch(as_it_was, Link(directory, name)):
                self._names.remove(Link(directory, name), time.time_ns(), directory=False)

    def _aside(self, wanted: Link, home: bytes, model: Inode, made: list[Link]) -> Ino:
        """Finds or makes a local directory that stands for the shared one named `home`."""
        layers = self._layers
        for link in _variants(wanted):
            if (ino := layers.lookup(*link)) is None:
                ino = self._numbers.take(local=True)
                layers.local.put_inode(ino, model._replace(children=0, subdirectories=0))
                layers.link(ino, link, None)
            if is_local(ino) and layers.local[ino].is_directory:
                layers.local.set_xattr(ino, ORIGINAL_NAME, home)
                made.append(link)
                return ino
        raise AssertionError("there is no end of variants")

    def _relink(self, ino: Ino, old: Link, wanted: Link, changed: list[Link]) -> None:
        self._layers.local.unlink(ino, old)
        new = next(link for link in _variants(wanted) if self._layers.local.entry(*link) is None)
        self._layers.link(ino, new, None)
        changed += old, new

    def _original_name(self, ino: Ino) -> bytes | None:
        return self._layers.local.xattr(ino, ORIGINAL_NAME)

    def _shared_directory(self, ino: Ino | None) -> Ino | None:
        return ino if ino is not None and not is_local(ino) and self._layers.shared[ino].is_directory else None


def _last_place(layers: Layers, ino: Ino, past: Records | None) -> tuple[Ino, list[bytes]]:
    """Returns the nearest remaining directory above a deleted one, and the path down from there."""
    names: list[bytes] = []
    for link in () if past is None else past.ancestry(ino):
        names.insert(0, link.name)
        if (parent := layers.shared.resolve(link.parent)) in layers.shared:
            return parent, names
    return ROOT, [b"%x" % ino]


def _variants(link: Link) -> Iterator[Link]:
    yield link
    for number in count(2):
        yield Link(link.parent, _with_suffix(link.name, b"-%d" % number))


def _with_suffix(name: bytes, suffix: bytes) -> bytes:
    return name[: MAX_NAME_BYTES - len(suffix)] + suffix
