"""What `restore`, `resolve`, `unmerge` and `undo` share: their options, and how they report."""

from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

import click

from oceanfs.api.actions import Action, ActionInterrupted, ActionResult, IgnoredFate, run_action
from oceanfs.api.history import Change
from oceanfs.api.wording import counted
from oceanfs.ctl.changes import change_line
from oceanfs.ctl.output import json_option, remark, say, say_json
from oceanfs.ctl.target import CommandTarget, command_for
from oceanfs.ctl.waiting import waiting
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory

F = TypeVar("F", bound=Callable[..., Any])


def action_options(command: F) -> F:
    dry_run = click.option("--dry-run", is_flag=True, help="List all that would happen, and change nothing.")
    token = click.option("--token", metavar="TOKEN", help="Do just what the dry run with this token listed, or refuse.")
    return dry_run(token(json_option(command)))


def perform(
    target: CommandTarget, path: str | None, action: Action, as_json: bool, headline: Callable[[ActionResult], str]
) -> None:
    """Runs an action on the device that `path` is in. `headline` says what was done, or that nothing had to be."""
    client = target.client(path)
    undo = f"{command_for(StateDirectory(client.state))} undo"
    with waiting(client.state, "action", "See `oceanfs-ctl log` for whether it took effect."):
        try:
            result = run_action(client, action)
        except ActionInterrupted as cause:
            effect = f"It was done already. To undo it: {undo} {cause.done}" if cause.done else "Nothing was changed."
            raise OceanError(f"Interrupted. {effect}") from None
    if as_json:
        say_json(result)
    elif result.outcome in ("previewed", "refused"):
        _list(result)
    else:
        remark(headline(result))
        _remark_on_ignored(result.ignored)
        if result.id is not None:
            remark(f"{_counts(result)}. To undo this: {undo} {result.id}")
    if result.outcome == "refused":
        raise OceanError(
            "Something has changed since that preview, so nothing was done. "
            f"To do what is listed now, give --token {result.token}."
        )
    if result.outcome == "previewed" and not as_json:
        advice = f"{_counts(result)}. To do just this, give --token {result.token} in place of --dry-run."
        remark(advice if result.changes else "Nothing would change.")


def _list(result: ActionResult) -> None:
    for each in result.changes:
        say(change_line(Change(each.change, each.path, each.old_path)))
    for ignored in result.ignored:
        say(f"{'ignored':10} {_fate_line(ignored)}")


def _remark_on_ignored(fates: tuple[IgnoredFate, ...]) -> None:
    affected = [each for each in fates if each.fate != "stays"]
    for each in affected:
        remark(f"Ignored: {_fate_line(each)}")
    if untouched := len(fates) - len(affected):
        remark(f"Left {counted(untouched, 'ignored path')} untouched.")


def _fate_line(ignored: IgnoredFate) -> str:
    if ignored.fate == "moves":
        return f"{ignored.path} moves to {ignored.new_path}"
    return f"{ignored.path} stays as it is" + ", and hides the shared one of that name" * (ignored.fate == "hides")


def _counts(result: ActionResult) -> str:
    counts = Counter("with other attributes" if each.change == "attributes" else each.change for each in result.changes)
    return ", ".join(f"{count:,} {change}" for change, count in sorted(counts.items()))
