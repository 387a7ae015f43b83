import os

import click

from oceanfs.api.history import whole_diff
from oceanfs.ctl import suggestions
from oceanfs.ctl.changes import change_line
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
    client = target.client(path)
    changes = whole_diff(client, resolve_when(old, client), new and resolve_when(new, client), target.in_volume(path))
    if as_json:
        say_json(changes)
        return
    for change in changes:
        say(change_line(change))
