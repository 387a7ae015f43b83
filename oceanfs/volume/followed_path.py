"""Follows a path back in time: through its renames, those of the directories above it, and editors' saves."""

from dataclasses import dataclass

from oceanfs.volume.describe import PathChange, Verb, counterpart, is_within
from oceanfs.volume.inode import ROOT, Ino
from oceanfs.volume.records import Records

MAX_PATHS = 16


@dataclass(frozen=True, slots=True)
class FollowedPath:
    """The paths at which one path's history lies, in one state of the volume.

    That is more than one place once a file was moved over another, since the history of the name includes both.
    """

    named: bytes | None
    """The name that was asked for, in its directory as that was then called. Whatever has the name is followed."""
    moved: tuple[bytes, ...] = ()
    """The files that were later renamed to that name. Each is followed back to its creation, and no further."""

    @property
    def paths(self) -> tuple[bytes, ...]:
        return self.moved if self.named is None else (*self.moved, self.named)

    def earlier(self, new: Records, old: Records) -> "FollowedPath":
        """Given these paths in `new`, returns the ones in `old`."""
        named, moved = None, list[bytes]()
        for path in self.paths:
            ino, place = new.find(path), place_in(old, new, path)
            occupant = old.find(place)
            numbers = () if ino is None else (counterpart(new, old, ino), ino)
            sources = [each for each in numbers if each is not None and each in old]
            moved += [old.path_of(source) for source in sources if source != occupant]
            if occupant is not None and (occupant in sources or counterpart(old, new, occupant) is None):
                goes_on = True  # the file stayed where it is, or another was moved over it
            else:  # a save that began with a delete has a past, though nothing had the name just then
                goes_on = not sources and (path == self.named or ino is None or bool(new[ino].lineage))
            if goes_on and path == self.named:
                named = place
            elif goes_on:
                moved.append(place)
        return FollowedPath(named, tuple(dict.fromkeys(moved))[:MAX_PATHS])

    def includes(self, change: PathChange, earlier: "FollowedPath") -> bool:
        """Whether a change between the state of `earlier` and this one's is at or below the path, or moved it."""
        if change.old_path is None:
            followed = earlier if change.verb is Verb.REMOVED else self
            return any(is_within(change.path, path) for path in followed.paths)
        ends = (change.path, self), (change.old_path, earlier)
        return any(is_within(end, path) or is_within(path, end) for end, followed in ends for path in followed.paths)


def place_in(old: Records, new: Records, path: bytes) -> bytes:
    """Returns what a path of `new` was called in `old`, going by the nearest of its directories that both have."""
    names, directories = path.split(b"/"), list[Ino]([ROOT])
    for name in names[:-1]:
        if (child := new.entry(directories[-1], name)) is None or not new[child].is_directory:
            break
        directories.append(child)
    depth = next((depth for depth in reversed(range(len(directories))) if directories[depth] in old), 0)
    return b"/".join(filter(None, [old.path_of(directories[depth]), *names[depth:]]))
