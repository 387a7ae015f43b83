import click

from oceanfs.api.actions import Unmerge
from oceanfs.ctl.actions import action_options, perform
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("unmerge ~/Ocean/plan.txt"))
@path_argument()
@action_options
@pass_target
def unmerge(target: CommandTarget, path: str, dry_run: bool, token: str | None, as_json: bool) -> None:
    """Turn the latest automatic merge of PATH back into both sides, as a conflict.

    If the file has been edited since, it stays as it is, and each side becomes a conflict copy.
    """
    action = Unmerge(target.in_volume(path), None, dry_run, token)
    perform(target, path, action, as_json, lambda _: f"{path} is now a conflict; see `oceanfs-ctl conflicts`.")
