import os

import click

from oceanfs.api.files import ResolveConflicts
from oceanfs.api.wording import counted
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError


@click.command(epilog=examples("resolve ~/Ocean/report.txt --keep copy"))
@path_argument("paths", metavar="PATH...", nargs=-1, required=True)
@click.option("--keep", type=click.Choice(["original", "copy"]), required=True, help="The other stays in history.")
@pass_target
def resolve(target: CommandTarget, paths: tuple[str, ...], keep: str) -> None:
    """Settle the conflict at each PATH. Deleting or renaming the copy does so too.

    A directory that is not itself in conflict stands for all the conflicts below it. If one of them cannot be
    settled, none is.
    """
    state = target.state(paths[0]).path
    for path in paths:
        if target.state(path).path != state:
            raise OceanError(f"{paths[0]!r} and {path!r} are in different folders; resolve one folder at a time.")
    inside = tuple(target.in_volume(path, to_replace=os.path.normpath(path) == ".") for path in paths)
    count = target.client(paths[0]).call(ResolveConflicts(inside, keep_copy=keep == "copy"))
    remark(f"Kept the {keep}." if count == 1 else f"Kept the {keep} in {counted(count, 'conflict')}.")
