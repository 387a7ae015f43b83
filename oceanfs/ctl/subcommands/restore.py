from dataclasses import replace
from pathlib import Path

import click

from oceanfs.api.actions import ActionResult, Restore
from oceanfs.api.nested_history import LocatePast
from oceanfs.ctl.actions import action_options, perform
from oceanfs.ctl.nested_folders import parts_below, remark_if_before_share
from oceanfs.ctl.options import at_option, examples, path_argument
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.when_argument import WHEN_HELP, resolve_when
from oceanfs.errors import OceanError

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
    request = Restore(inside, None, dry_run, token)
    if when is not None:
        client, spelled = target.as_spelled(path)
        past = client.call(LocatePast(spelled, at := resolve_when(when, target.client(path))))
        if at.isdigit() and Path(past.state) in client.state.parents:  # A slip must not show guests the owner's past.
            raise OceanError(
                f"The shared directory has no {path!r} in its own version {at}; for a state from before it was "
                "shared, give the VGUID that `oceanfs-ctl log PATH` lists."
            )
        is_own = Path(past.state) == target.state(path).path
        request = replace(request, when=past.when) if is_own else replace(request, source=past)
        remark_if_before_share(target.state(path), past)
    perform(target, path, request, as_json, headline)
    for part in parts_below(target.client(path), inside):
        remark(f"The shared directory {part.root!r} was left as it is; restore that by its own path.")
