"""Cuts one path, with all that was an earlier state of it, out of past states of the volume."""

from collections.abc import Iterable

from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Tree
from oceanfs.volume.describe import is_within
from oceanfs.volume.followed_path import FollowedPath
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
from oceanfs.volume.merge_log import forget_merges
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import snapshot_key


class Excision:
    """First each past state is shown to `note`, and then each is given to `cut`. Both may be run again after a fetch.

    What goes is whatever was on the path's trail, and each such file under any other name, as an editor's backup or a
    conflict copy is. A file that now lives outside the path goes only where it was on the trail.
    """

    def __init__(self, path: bytes, present: Records) -> None:
        self._path, self._present = path, present
        self.doomed: set[Ino] = set()
        self.names: set[bytes] = set()
        """The paths that the trail has led to."""

    def trail_in(self, state: Records, later: Records, trail: FollowedPath | None = None) -> FollowedPath:
        """Follows the trail back from a later state, in which it is `trail`, or else the path itself."""
        return (trail or FollowedPath(self._path)).earlier(later, state)

    def note(self, state: Records, trail: FollowedPath) -> bool:
        """Returns whether the state has anything on the trail."""
        tops = self._tops(state, trail)
        files = {ino for top in tops.values() for ino, _ in state.subtree(*top) if not state[ino].is_directory}
        copies = {copy for ino in files for copy in state.copies_of(state.lineage_of(ino))}
        self.doomed |= {ino for ino in (files | copies) - self.doomed if not self._lives_elsewhere(ino)}
        self.names |= tops.keys()
        return bool(tops)

    def cut(self, state: Records, trail: FollowedPath, candidates: Iterable[Ino]) -> None:
        """Edits the state's draft. `candidates` include all the doomed files that it has."""
        for top in self._tops(state, trail).values():
            for ino, link in reversed(list(state.subtree(*top)) if state.entry(*top[1]) == top[0] else []):
                _remove(state, ino, link)
        for ino in candidates:
            for link in state.links(ino):
                _remove(state, ino, link)
        forget_merges(state)  # The sides of merges, and the parts of files that were still open, have no path.
        for suffix, _ in list(state.scan(VOLUME, KeyKind.UNFINISHED)):
            state.draft.set(key_for(VOLUME, KeyKind.UNFINISHED, suffix), None)

    def cut_snapshot(self, snapshot: Tree) -> Tree:
        state = Records(snapshot)
        self.cut(state, self.trail_in(Records(snapshot), self._present), self.doomed)
        return state.draft.tree()

    def _tops(self, state: Records, trail: FollowedPath) -> dict[bytes, tuple[Ino, Link]]:
        tops = {}
        for path in {self._path, *trail.paths}:
            directory, _, name = path.rpartition(b"/")
            if (parent := state.find(directory)) is not None and (ino := state.entry(parent, name)) is not None:
                tops[path] = ino, Link(parent, name)
        return tops

    def _lives_elsewhere(self, ino: Ino) -> bool:
        paths = map(self._present.path_at, self._present.links(ino))
        return ino in self._present and not any(is_within(path, self._path) for path in paths)


def _remove(state: Records, ino: Ino, link: Link) -> None:
    """A conflict copy that stays loses the base that it shared with the file."""
    for copy in state.copies_of(state.lineage_of(ino)):
        state.set_conflict(copy, None)
    state.remove(ino, link)


def snapshot_values(state: Records) -> dict[bytes, Value]:
    return dict(state.scan(VOLUME, KeyKind.SNAPSHOT))


def replace_snapshot(state: Records, name: bytes, old: Value, new: Tree) -> None:
    if new.root != old.ref:
        state.draft.set(snapshot_key(name), Value(old.data, new.root))
