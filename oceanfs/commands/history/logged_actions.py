"""Lists, for `log`, the actions between two states."""

import os

from oceanfs.api.history import LoggedAction
from oceanfs.volume.action_log import ActionRecord, actions_between
from oceanfs.volume.describe import is_within
from oceanfs.volume.records import Records


def logged_actions(old: Records, new: Records, path: bytes, *, is_one_step: bool) -> tuple[LoggedAction, ...]:
    """Where the two states are several steps apart, it leaves out the actions that were about other paths."""
    found = []
    for action in sorted(actions_between(old.draft.base, new.draft.base), key=lambda each: -each.serial):
        at = _path_of(action, old, new)
        if is_one_step or not path or (at is not None and (is_within(at, path) or is_within(path, at))):
            shown = None if at is None else os.fsdecode(at) or "."
            facts = action.device, shown, action.detail, action.conflicts
            found.append(LoggedAction(action.id.hex(), action.kind.value, *facts, can_undo=is_one_step))
    return tuple(found)


def _path_of(action: ActionRecord, old: Records, new: Records) -> bytes | None:
    return next((each.path_of(ino) for each in (new, old) if (ino := each.current_of(action.subject))), None)
