"""Changes one directory of a merge's result by path."""

from collections.abc import Iterable, Iterator

from oceanfs.merge.sides import Sides
from oceanfs.merge.units.directory import Directory, joined, parents_of
from oceanfs.volume.acl import Acls, inherit
from oceanfs.volume.inode import ROOT, Ino, Inode, Link
from oceanfs.volume.records import Records


def our_place(ours: Records, source: Records, directory: Ino) -> tuple[Ino, bytes]:
    """Returns the nearest directory at or above one of `source` that our side has, and the path down from there."""
    path = b""
    for link in source.ancestry(directory):
        if (here := ours.resolve(directory)) in ours:
            return here, path
        directory, path = link.parent, joined(link.name, path)
    return ROOT, path


def our_directory(sides: Sides, ours: Records, directory: Ino) -> Directory:
    """Finds one of the writer's directories on our side, or else the one at its path that it will be joined with."""
    before, theirs = sides.before, sides.theirs
    source = theirs if directory in theirs else before
    above, path = our_place(ours, source, directory)
    steps = [path, *parents_of(path)] if path else []
    there = [ours.find(step, above) for step in steps]
    there += [before.entry(*link) for link, _ in zip(source.ancestry(directory), steps, strict=False)]
    is_making_way = directory not in before and any(ino is not None and ino in theirs for ino in there)
    return Directory(ours, None) if is_making_way else Directory(ours, above).at(path)


class PathEditor:
    """Edits a directory of our side by path. Inodes keep their numbers if free. A path that is blocked is skipped."""

    def __init__(self, sides: Sides, top: Ino) -> None:
        self._ours, self._placement = sides.ours, sides.placement
        self.top, self.files = top, Directory(sides.ours, top)

    @classmethod
    def recreating(cls, sides: Sides, source: Records, directory: Ino) -> "PathEditor | None":
        """Returns an editor for a directory of `source`, which is made again if our side has deleted it."""
        above, path = our_place(sides.ours, source, directory)
        model = directory
        for link, _ in zip(source.ancestry(directory), path.split(b"/") if path else (), strict=False):
            model = link.parent
        top = cls(sides, above).make_directory(path, Directory(source, model))
        return None if top is None else cls(sides, top)

    def mirror(self, paths: Iterable[bytes], source: Directory) -> Iterator[None]:
        """Makes these paths as they are in `source`. A directory that it lacks stays if anything else is in it."""
        ordered = sorted(paths)
        for path in reversed(ordered):
            if (ino := self.files.ino(path)) is not None and ino != source.ino(path):
                self.remove(path)
            yield
        for path in ordered:
            if source.has_directory(path):
                self.make_directory(path, source)
            else:
                self.take(path, source)
            yield

    def take(self, path: bytes, source: Directory) -> Ino | None:
        """Gives a path the file that `source` has, if it has one."""
        ours, records = self._ours, source.records
        if (inode := source.file(path)) is None or (ino := source.ino(path)) is None:
            return None
        if self.files.ino(path) == ino:
            ours.put_inode(ino, inode._replace(links=ours[ino].links, lineage=ours[ino].lineage))
            Acls.of(records, ino).put(ours, ino)
        elif (link := self._vacate(path, source)) is None:
            return None
        elif ino in ours:
            ours.copy_inode(twin := self._placement.free_number(ino), records, ino)
            ours.link(twin, link)
            return twin
        else:
            ours.adopt(ino, records)
            ours.link(ino, link)
        if ours.conflict(ino) != records.conflict(ino):
            ours.copy_conflict(ino, records, ino)
        return ino

    def put(self, path: bytes, inode: Inode, model: Directory) -> Ino | None:
        """Gives a path a file that no side has. Directories that are lacking are made like those of `model`."""
        ours, ino = self._ours, self.files.ino(path)
        if ino is not None and ours[ino].is_file and inode.is_file and ours[ino].links == 1:
            ours.put_inode(ino, inode._replace(links=1, lineage=ours[ino].lineage))
        elif (link := self._vacate(path, model)) is None:
            return None
        else:
            ino = self._placement.number_for(link)
            inode, acls = inherit(ours, link.parent, inode, umask=0)
            ours.put_inode(ino, inode._replace(links=0, lineage=0))
            if acls is not None:
                acls.put(ours, ino)
            ours.link(ino, link)
        return ino

    def remove(self, path: bytes) -> None:
        """Removes a file, or a directory that is empty."""
        ino, link = self.files.ino(path), self.files.link(path)
        if ino is not None and link is not None and not self._ours[ino].children:
            self._ours.remove(ino, link)

    def prune(self, path: bytes, unless_in: Directory) -> None:
        """Removes the directories above a path that are left empty."""
        for directory in parents_of(path):
            if unless_in.has_directory(directory) or self.files.file(directory) is not None:
                return
            self.remove(directory)

    def make_directory(self, path: bytes, model: Directory) -> Ino | None:
        """Makes a directory and those above it, with the model's numbers, by which its later updates find them."""
        ours, parent, like = self._ours, self.top, model
        for name in filter(None, path.split(b"/")):
            like, ino = like.at(name), ours.entry(parent, name)
            is_free = like.top is not None and ours.resolve(like.top) not in ours
            if ino is None:
                ino = like.top if like.top and is_free else self._placement.number_for(Link(parent, name))
                ours.copy_inode(ino, *((like.records, like.top) if like.top else (ours, parent)))
                ours.link(ino, Link(parent, name))
            elif not ours[ino].is_directory:
                return None
            elif like.top and is_free:
                ours.fold(like.top, ino)
            parent = ino
        return parent

    def _vacate(self, path: bytes, model: Directory) -> Link | None:
        above, _, name = path.rpartition(b"/")
        if (parent := self.make_directory(above, model)) is None:
            return None
        if self.files.has_directory(path) and not self.files.contents(path):
            for inner in sorted((each for each, _ in self.files.walk(path)), reverse=True):
                self.remove(inner)
        self.remove(path)
        return Link(parent, name) if self._ours.entry(parent, name) is None else None
