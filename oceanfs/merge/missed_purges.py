"""Cuts what a purge removed out of the snapshots that the other side of a merge took without knowing of it."""

from oceanfs.btree.tree import Tree
from oceanfs.volume.excision import Excision
from oceanfs.volume.followed_path import FollowedPath
from oceanfs.volume.purge_marks import list_marks, marked_paths
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import list_snapshots, replace_snapshot, snapshot_key


def apply_missed_purges(after: Tree, ours: Records) -> None:
    """Call this once the update's snapshots and marks are in the draft of `ours`."""
    if not (marks := list_marks(ours)):
        return
    earlier = ours.draft.base
    missed_by_us, missed_by_them = marks - list_marks(Records(earlier)), marks - list_marks(Records(after))
    for name, past in list_snapshots(ours).items() if missed_by_us or missed_by_them else ():
        is_ours = earlier.get(snapshot_key(name)) == ours.draft.get(snapshot_key(name))
        if missed := missed_by_us if is_ours else missed_by_them:
            state = Records(past.tree)
            for path in list(marked_paths(state, missed)):
                (excision := Excision(path, ours)).note(state, FollowedPath(path))
                excision.cut(state, excision.doomed)
            replace_snapshot(ours, name, state.draft.tree(), max(past.purges, *(each.ordinal for each in missed)))
