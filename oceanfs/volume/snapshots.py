"""Stores named snapshots. Each is a record in the volume's own tree that refers to a root.

So making one needs no quorum, it replicates like any change, and even a keyless device sees what it keeps alive.
"""

from dataclasses import dataclass, field, replace
from itertools import takewhile

from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Tree
from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import ADDED
from oceanfs.keys.identity import DeviceId
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
from oceanfs.volume.merge_log import without_merges
from oceanfs.volume.records import Records


@dataclass(frozen=True, slots=True)
class PastState:
    """A state that the volume once had."""

    tree: Tree
    time_ns: int
    version: int | None
    """The version's number, or None if the state included changes that had not committed."""
    purges: int = 0
    """How many of the volume's purges the state has been through."""


@dataclass(frozen=True, slots=True)
class UnmergedWork:
    """Marks a snapshot of work that could not be merged, with the writer and the counter of its first update."""

    writer: DeviceId
    counter: int


@dataclass(frozen=True, slots=True)
class _Label:
    time_ns: int
    version: int | None
    unmerged: UnmergedWork | None = field(default=None, metadata=ADDED)
    purges: int = field(default=0, metadata=ADDED)


def snapshot_key(name: bytes) -> bytes:
    return key_for(VOLUME, KeyKind.SNAPSHOT, name)


def companion_name(past: PastState) -> str:
    """Names the snapshot of a nested folder that belongs to one of its parent's. It tells guests only the time."""
    return f"parent-{past.time_ns}"


def find_snapshot(records: Records, name: bytes) -> PastState | None:
    value = records.draft.get(snapshot_key(name))
    return None if value is None else _past(records, value)


def list_snapshots(records: Records) -> dict[bytes, PastState]:
    return {name: _past(records, value) for name, value in records.scan(VOLUME, KeyKind.SNAPSHOT)}


def unmerged_snapshots(records: Records, prefix: bytes) -> dict[bytes, UnmergedWork]:
    """Returns the snapshots of unmerged work whose names start with `prefix`."""
    named = takewhile(lambda each: each[0].startswith(prefix), records.scan(VOLUME, KeyKind.SNAPSHOT, prefix))
    return {name: unmerged for name, value in named if (unmerged := decode(_Label, value.data).unmerged)}


def add_snapshot(records: Records, name: bytes, past: PastState, unmerged: UnmergedWork | None = None) -> None:
    # The state's own snapshots are left out, or deleting those would free nothing.
    bare = past.tree.edited([(snapshot_key(inner), None) for inner in list_snapshots(Records(past.tree))])
    bare = without_merges(bare)
    records.draft.set(
        snapshot_key(name), Value(encode(_Label(past.time_ns, past.version, unmerged, past.purges)), bare.root)
    )


def replace_snapshot(records: Records, name: bytes, tree: Tree, purges: int | None = None) -> None:
    """Gives a snapshot the tree that a purge has left of it."""
    value = records.draft.get(snapshot_key(name))
    assert value is not None
    label = decode(_Label, value.data)
    records.draft.set(snapshot_key(name), Value(encode(replace(label, purges=purges or label.purges)), tree.root))


def is_purged_from(later: Value, earlier: Value) -> bool:
    """Whether the record of a snapshot is what purges have made of an earlier one."""
    label, old = decode(_Label, later.data), decode(_Label, earlier.data)
    return label.purges > old.purges and replace(label, purges=old.purges) == old


def delete_snapshot(records: Records, name: bytes) -> None:
    records.draft.set(snapshot_key(name), None)


def _past(records: Records, value: Value) -> PastState:
    label = decode(_Label, value.data)
    return PastState(Tree(records.node_store, value.ref), label.time_ns, label.version, label.purges)
