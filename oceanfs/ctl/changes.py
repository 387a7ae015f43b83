"""How `log`, `diff` and `watch` show a change."""

from oceanfs.api.history import Change, LoggedAction
from oceanfs.api.wording import counted

SHOWN_CHANGES = 10

_UNDONE = {"restore": "restore", "resolve": "resolution", "unmerge": "unmerging", "undo": "undoing"}
_KEPT = {"original": "the original", "copy": "the copy", "both": "both sides", "deletion": "the deletion"}


def change_line(change: Change, width: int = 10) -> str:
    if change.merged is not None:
        return f"{'merged':{width}} {change.path} (by {change.merged})"
    path = change.path if change.old_path is None else f"{change.old_path} -> {change.path}"
    return f"{change.change:{width}} {path}"


def action_line(action: LoggedAction) -> str:
    path = "a path that is gone" if action.path is None else "the whole volume" if action.path == "." else action.path
    if action.kind == "restore":
        deed = f"restored {path} as at {'version ' * action.detail.isdigit()}{action.detail}"
    elif action.kind == "resolve":
        place = f"{counted(action.conflicts, 'conflict')} in " * (action.conflicts > 1) + path
        deed = f"resolved {place}, and kept {kept_name(action.detail)}"
    elif action.kind == "unmerge":
        deed = f"turned a merge of {path} back into both sides"
    else:
        deed = f"undid the {_UNDONE.get(action.detail, action.detail)} of {path}"
    return f"{action.device} {deed}" + f"  (oceanfs-ctl undo {action.id})" * action.can_undo


def kept_name(keep: str) -> str:
    return _KEPT.get(keep, keep)
