import click

from oceanfs.api.files import Restore
from oceanfs.ctl.options import at_option, examples, path_argument
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.when_argument import WHEN_HELP, resolve_when


@click.command(epilog=WHEN_HELP + examples("restore ~/Ocean/notes --at @2h-ago", "restore / --at before-upgrade"))
@path_argument()
@at_option("The state to go back to.", required=True)
@pass_target
def restore(target: CommandTarget, path: str, when: str) -> None:
    """Make PATH what it was. This is a new version, so it can be undone in turn."""
    inside = target.in_volume(path, to_replace=True)
    client = target.client(path)
    changed = client.call(Restore(inside, resolve_when(when, client)))
    remark(f"Restored {path} as at {when}." if changed else f"{path} is already as it was at {when}.")
