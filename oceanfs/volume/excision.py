"""Cuts one path, with all that was an earlier state of it, out of past states of the volume."""

from collections.abc import Iterable

from oceanfs.volume.describe import is_within
from oceanfs.volume.followed_path import FollowedPath
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
from oceanfs.volume.merge_log import forget_merges
from oceanfs.volume.purge_marks import ANY_FILE, origin_of
from oceanfs.volume.records import Records


class Excision:
    """First each past state is shown to `note`, and then each is given to `cut`. Both may be run again after a fetch.

    A file goes wherever it was on the path's trail, and so do its other links, its conflict copies and the backups that
    editors made of it. A file that was moved off the trail keeps its later life.
    """

    def __init__(self, path: bytes, present: Records) -> None:
        self._path, self._present = path, present
        self.doomed: dict[Ino, set[bytes]] = {}
        """The paths at which each inode is to go."""
        self.places: set[tuple[Link, Ino]] = set()
        """The topmost entries that `cut` has removed, as a `PurgeMark` names them."""

    def note(self, state: Records, trail: FollowedPath) -> None:
        for path in {self._path, *trail.paths}:
            for ino, link in _subtree_at(state, path):
                self.doomed.setdefault(ino, set()).add(state.path_at(link))
                for each in () if state[ino].is_directory else (ino, *state.copies_of(state.lineage_of(ino))):
                    if not self._lives_elsewhere(each):
                        self.doomed.setdefault(each, set()).update(map(state.path_at, state.links(each)))

    def cut(self, state: Records, candidates: Iterable[Ino]) -> set[bytes]:
        """Edits the state's draft, and returns the paths removed. `candidates` include all the doomed that it has."""
        named = ((ino, link) for ino in candidates for link in state.links(ino) if self._is_doomed(state, ino, link))
        going = {state.path_at(link): (ino, link) for ino, link in (*named, *_subtree_at(state, self._path))}
        removed: dict[bytes, tuple[Link, Ino]] = {}
        for path, (ino, link) in sorted(going.items(), reverse=True):
            if not state[ino].children:
                for copy in state.copies_of(state.lineage_of(ino)):
                    state.set_conflict(copy, None)  # A copy that stays loses the base that it shared with the file.
                removed[path] = link, ANY_FILE if path == self._path else origin_of(state, ino)
                state.remove(ino, link)
        self.places.update(place for path, place in removed.items() if path.rpartition(b"/")[0] not in removed)
        forget_merges(state)  # The sides of merges, and the parts of files that were still open, have no path.
        for suffix, _ in list(state.scan(VOLUME, KeyKind.UNFINISHED)):
            state.draft.set(key_for(VOLUME, KeyKind.UNFINISHED, suffix), None)
        return set(removed)

    def _is_doomed(self, state: Records, ino: Ino, link: Link) -> bool:
        if (path := state.path_at(link)) in self.doomed[ino]:
            return True
        is_backup = path.removesuffix(b"~") in self.doomed[ino] or state.is_superseded(ino)
        return is_backup and not state[ino].is_directory and not self._lives_elsewhere(ino)

    def _lives_elsewhere(self, ino: Ino) -> bool:
        paths = map(self._present.path_at, self._present.links(ino))
        return ino in self._present and not any(is_within(path, self._path) for path in paths)


def _subtree_at(state: Records, path: bytes) -> list[tuple[Ino, Link]]:
    directory, _, name = path.rpartition(b"/")
    if (parent := state.find(directory)) is None or (ino := state.entry(parent, name)) is None:
        return []
    return list(state.subtree(ino, Link(parent, name)))
