import os
from typing import get_args

import click

from oceanfs.api.actions import ActionResult, Keep, ResolveConflicts
from oceanfs.api.files import ListConflicts
from oceanfs.api.wording import counted
from oceanfs.ctl.actions import action_options, perform
from oceanfs.ctl.changes import kept_name
from oceanfs.ctl.nested_folders import parts_below
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError


@click.command(epilog=examples("resolve ~/Ocean/report.txt --keep copy", "resolve ~/Ocean --keep original --dry-run"))
@path_argument("paths", metavar="PATH...", nargs=-1, required=True)
@click.option("--keep", type=click.Choice(get_args(Keep)), required=True, help="What goes stays in history.")
@action_options
@pass_target
def resolve(
    target: CommandTarget, paths: tuple[str, ...], keep: Keep, dry_run: bool, token: str | None, as_json: bool
) -> None:
    """Settle the conflict at each PATH. Deleting or renaming the copy does so too.

    `conflicts PATH` shows the sides, and which can be kept. A directory that is not itself in conflict stands for all
    the conflicts below it. If one of them cannot be settled, none is.
    """

    def headline(result: ActionResult) -> str:
        return f"Kept {kept_name(keep)}" + f" in {counted(result.conflicts, 'conflict')}" * (result.conflicts > 1) + "."

    state = target.state(paths[0]).path
    for path in paths:
        if target.state(path).path != state:
            raise OceanError(f"{paths[0]!r} and {path!r} are in different folders; resolve one folder at a time.")
    inside = tuple(target.in_volume(path, to_replace=os.path.normpath(path) == ".") for path in paths)
    perform(target, paths[0], ResolveConflicts(inside, keep, dry_run, token), as_json, headline)
    for part in (each for path in inside for each in parts_below(target.client(paths[0]), path)):
        if part.client.is_running() and (left := part.client.call(ListConflicts())):
            remark(f"The shared directory {part.root!r} has {counted(len(left), 'conflict')}; give its own path.")
