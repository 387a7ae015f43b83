import os
from collections.abc import Iterator

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.history import Change, by_path, whole_diff
from oceanfs.api.nested_history import DiffAcross, LocatePast
from oceanfs.ctl import suggestions
from oceanfs.ctl.changes import change_line
from oceanfs.ctl.nested_folders import moved_change, parts_below
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, say, say_json
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.when_argument import WHEN_HELP, resolve_when


@click.command(epilog=WHEN_HELP + examples("diff @yesterday", "diff 41 42", "diff before-upgrade --path ~/Ocean/notes"))
@click.argument("old", metavar="WHEN", shell_complete=suggestions.snapshots)
@click.argument("new", metavar="[WHEN]", required=False, shell_complete=suggestions.snapshots)
@click.option("--path", metavar="PATH", help="Only changes at or below this.", shell_complete=suggestions.files)
@json_option
@pass_target
def diff(target: CommandTarget, old: str, new: str | None, path: str | None, as_json: bool) -> None:
    """List what changed between two states, or between one and now."""
    for when in (old, new):
        if when is not None and "/" in when and os.path.lexists(when):
            raise click.UsageError(f"{when!r} is a path; give a state first, as in `diff @yesterday --path PATH`.")
    old, new = resolve_when(old, target.client(path)), new and resolve_when(new, target.client(path))
    client, inside = target.as_spelled(path)
    changes = by_path(_with_nested(client, inside, old, new))
    if as_json:
        say_json(changes)
        return
    for change in changes:
        say(change_line(change))


def _with_nested(client: ControlClient, path: str, old: str, new: str | None) -> Iterator[Change]:
    """Each shared directory is compared by itself, and what its parent has in its place does not count."""
    roots = [path, *(part.root for part in parts_below(client, path))]
    for root in roots:
        below = tuple(f"{each}/" for each in roots if each != root and each.startswith(f"{root}/" if root else ""))
        for change in _changes(client, root, old, new):
            if not change.path.startswith(below) and (root == path or change.path != root):
                yield change


def _changes(client: ControlClient, path: str, old: str, new: str | None) -> Iterator[Change]:
    then, now = (client.call(LocatePast(path, when)) for when in (old, new))
    if then.state == now.state:
        found, there = whole_diff(ControlClient(now.state), then.when or old, now.when, now.path), now.path
    else:
        found, there = client.call(DiffAcross(path, old, new)), ""
    return (moved_change(change, there, path) for change in found)
