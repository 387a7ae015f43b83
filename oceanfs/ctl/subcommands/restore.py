import click

from oceanfs.api.actions import ActionResult, Restore
from oceanfs.ctl.actions import action_options, perform
from oceanfs.ctl.options import at_option, examples, path_argument
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.when_argument import WHEN_HELP, resolve_when

_EXAMPLES = (
    "restore ~/Ocean/deleted.txt",
    "restore ~/Ocean/notes --at @2h-ago",
    "restore / --at before-upgrade --dry-run",
)


@click.command(epilog=WHEN_HELP + examples(*_EXAMPLES))
@path_argument()
@at_option("The state to go back to. Default: the last that had PATH, if it was deleted.")
@action_options
@pass_target
def restore(
    target: CommandTarget, path: str, when: str | None, dry_run: bool, token: str | None, as_json: bool
) -> None:
    """Make PATH what it was, removing what was added to it since. It prints the command that undoes this.

    Ignored paths are neither reverted nor removed.
    """

    def headline(result: ActionResult) -> str:
        at = f"version {result.when}" if when is None and (result.when or "").isdigit() else when or result.when
        return f"Restored {path} as at {at}." if result.changes else f"{path} is already as it was at {at}."

    inside = target.in_volume(path, to_replace=True)
    at = None if when is None else resolve_when(when, target.client(path))
    perform(target, path, Restore(inside, at, dry_run, token), as_json, headline)
