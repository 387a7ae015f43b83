import click

from oceanfs.api.actions import ActionResult, Undo
from oceanfs.ctl.actions import action_options, perform
from oceanfs.ctl.options import examples
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("undo 5c01e9a2", "undo 5c01e9a2 --dry-run"))
@click.argument("id")
@action_options
@pass_target
def undo(target: CommandTarget, id: str, dry_run: bool, token: str | None, as_json: bool) -> None:
    """Reverse one restore, resolve, unmerge or undo. Each prints its ID, and `log` shows it on every device.

    Later work stays. If some of it would be lost, this names it and changes nothing.
    """

    def headline(result: ActionResult) -> str:
        return f"Undid {id}." if result.changes else f"Nothing that {id} did is left to undo."

    perform(target, None, Undo(id, dry_run, token), as_json, headline)
