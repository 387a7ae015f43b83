"""Merges the records of the volume as a whole, key by key.

A key that the update changed takes the update's value, so additions under different keys both stay. A kind that
needs more than that has its own rule here.
"""

from oceanfs.btree.diff import Difference, diff
from oceanfs.btree.tree import Tree
from oceanfs.merge.missed_purges import apply_missed_purges
from oceanfs.merge.origin import Origin
from oceanfs.volume.keys import VOLUME, KeyKind, key_for, split_key
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import is_purged_from, snapshot_key

_KEPT_ELSEWHERE = (KeyKind.COPY, KeyKind.LEASE)
"""The index of conflicts follows the merge of the inodes, and only a guard may change a lease."""


def merge_volume_records(before: Tree, after: Tree, ours: Records, origin: Origin) -> None:
    kinds = set[int]()
    for difference in diff(before, after, key_for(VOLUME, 0)):
        ino, kind, suffix = split_key(difference.key)
        if ino != VOLUME:
            break
        kinds.add(kind)
        if kind == KeyKind.SNAPSHOT:
            _merge_snapshot(difference._replace(key=suffix), ours, origin)
        elif kind not in _KEPT_ELSEWHERE:
            ours.draft.set(difference.key, difference.new)
    if kinds & {KeyKind.SNAPSHOT, KeyKind.PURGE}:
        apply_missed_purges(after, ours)


def _merge_snapshot(difference: Difference, ours: Records, origin: Origin) -> None:
    """Merges one snapshot. Two different ones of one name both stay, the later under a conflict's name."""
    name, old, new = difference
    present = ours.draft.get(snapshot_key(name))
    if present is None or present == old or (old is not None and is_purged_from(present, old)):
        ours.draft.set(snapshot_key(name), new)
    elif new is not None and new.ref != present.ref:
        free = next(other for other in origin.copy_names(name) if ours.draft.get(snapshot_key(other)) is None)
        ours.draft.set(snapshot_key(free), new)
