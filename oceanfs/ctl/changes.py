"""How `log`, `diff` and `watch` show a change."""

from oceanfs.api.history import Change

SHOWN_CHANGES = 10


def change_line(change: Change, width: int = 10) -> str:
    if change.merged is not None:
        return f"{'merged':{width}} {change.path} (by {change.merged})"
    path = change.path if change.old_path is None else f"{change.old_path} -> {change.path}"
    return f"{change.change:{width}} {path}"
