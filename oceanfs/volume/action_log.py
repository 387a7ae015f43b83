"""Records the latest restores, resolutions and the like, so that every device's log can mark them and undo them.

Each is a record in the volume's own tree, written by the same update as its change. It holds no file's name and refers
to no block, so it keeps nothing alive, and a purge has nothing to take from it.
"""

import enum
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

from oceanfs.blocks.names import Bguid
from oceanfs.btree.diff import diff
from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Tree
from oceanfs.encoding.records import decode, encode
from oceanfs.volume.inode import Ino
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
from oceanfs.volume.records import Records

MAX_ACTIONS = 200
ID_BYTES = 4

_PREFIX = key_for(VOLUME, KeyKind.ACTION)


class ActionKind(enum.StrEnum):
    """The commands that are recorded."""

    RESTORE = "restore"
    RESOLVE = "resolve"
    UNMERGE = "unmerge"
    UNDO = "undo"


@dataclass(frozen=True, slots=True)
class ActionRecord:
    """One action. A later one has a larger `serial`, unless the two were concurrent."""

    id: bytes
    serial: int
    kind: ActionKind
    device: str
    time_ns: int
    before: Bguid
    """The name of the root that it was made on."""
    subject: Ino
    """The lineage of the file or directory that it was about."""
    detail: str
    """The WHEN that was restored, the side that was kept, or the kind of action that was undone."""
    conflicts: int


def find_action(tree: Tree, id: bytes) -> ActionRecord | None:
    value = tree.get(_PREFIX + id)
    return None if value is None else decode(ActionRecord, value.data)


def list_actions(records: Records) -> list[ActionRecord]:
    """Lists the recorded actions, the newest first."""
    found = (decode(ActionRecord, value.data) for _, value in records.scan(VOLUME, KeyKind.ACTION))
    return sorted(found, key=lambda action: -action.serial)


def with_action(tree: Tree, action: ActionRecord) -> Tree:
    records = Records(tree)
    for oldest in list_actions(records)[MAX_ACTIONS - 1 :]:
        records.draft.set(_PREFIX + oldest.id, None)
    records.draft.set(_PREFIX + action.id, Value(encode(action)))
    return records.draft.tree()


def actions_between(old: Tree, new: Tree) -> Iterator[ActionRecord]:
    for difference in takewhile(lambda each: each.key.startswith(_PREFIX), diff(old, new, _PREFIX)):
        if difference.new is not None:
            yield decode(ActionRecord, difference.new.data)
