"""log, diff, restore, snapshot."""

import os
import sys
from itertools import islice

import click

from oceanfs.api.results import Change, LogEntry, Retention
from oceanfs.ctl import suggestions
from oceanfs.ctl.output import counted, json_option, remark, say, say_json, say_table, short_time
from oceanfs.ctl.target import Target, pass_target
from oceanfs.ctl.whens import WHEN_HELP, meant_by

SHOWN_CHANGES = 10


@click.command()
@click.argument("path", required=False, shell_complete=suggestions.files)
@click.option("-n", "--limit", metavar="COUNT", type=click.IntRange(1, sys.maxsize), help="Only the newest COUNT.")
@json_option
@pass_target
def log(target: Target, path: str | None, limit: int | None, as_json: bool) -> None:
    """List the versions, newest first, with who changed what. With PATH, only those that touched it.

    PATH is followed through its renames, those of its directories, and editors' saves.
    """
    client = target.client(path)
    entries = islice(client.log("" if path is None else target.in_volume(path)), limit)
    if as_json:
        say_json(list(entries))
        return
    count = 0
    for entry in entries:
        _say_entry(entry)
        count += 1
    if not count:
        remark(_no_history(path, client.retention()))


def _no_history(path: str | None, retention: Retention) -> str:
    if retention.oldest:
        return f"The history before version {retention.oldest} has been dropped. No later version changed {path!r}."
    if retention.kept <= retention.newest:
        return f"Part of the history has been dropped. No kept version changed {path!r}."
    return f"No committed version has touched {path!r}."


@click.command(epilog=WHEN_HELP)
@click.argument("old", metavar="WHEN", shell_complete=suggestions.snapshots)
@click.argument("new", metavar="[WHEN]", required=False, shell_complete=suggestions.snapshots)
@click.option("--path", metavar="PATH", help="Only changes at or below this.", shell_complete=suggestions.files)
@json_option
@pass_target
def diff(target: Target, old: str, new: str | None, path: str | None, as_json: bool) -> None:
    """List what changed between two states, or between one and now."""
    for when in (old, new):
        if when is not None and "/" in when and os.path.lexists(when):
            raise click.UsageError(f"{when!r} is a path; give a state first, as in `diff @yesterday --path PATH`.")
    client = target.client(path)
    changes = client.diff(
        meant_by(old, client), new and meant_by(new, client), "" if path is None else target.in_volume(path)
    )
    if as_json:
        say_json(changes)
        return
    for change in changes:
        say(change_line(change))


@click.command(epilog=WHEN_HELP)
@click.argument("path", shell_complete=suggestions.files)
@click.option(
    "--at", "when", metavar="WHEN", required=True, help="The state to go back to.", shell_complete=suggestions.snapshots
)
@pass_target
def restore(target: Target, path: str, when: str) -> None:
    """Make PATH what it was. This is a new version, so it can be undone in turn."""
    inside = target.in_volume(path, to_replace=True)
    client = target.client(path)
    changed = client.restore(inside, meant_by(when, client))
    remark(f"Restored {path} as at {when}." if changed else f"{path} is already as it was at {when}.")


@click.group()
def snapshot() -> None:
    """Named states, kept until deleted. Each is in every directory's .snapshots."""


@snapshot.command(epilog=WHEN_HELP)
@click.argument("name")
@click.option(
    "--at", "when", metavar="WHEN", help="Name an earlier state. Default: now.", shell_complete=suggestions.snapshots
)
@pass_target
def create(target: Target, name: str, when: str | None) -> None:
    """Give the whole volume's state a name."""
    client = target.client()
    remark(f"Made snapshot {client.create_snapshot(name, when and meant_by(when, client)).name}.")


@snapshot.command("list")
@json_option
@pass_target
def list_(target: Target, as_json: bool) -> None:
    """List the snapshots, oldest first."""
    found = target.client().snapshots()
    if as_json:
        say_json(found)
    elif found:
        say_table([(s.name, short_time(s.time), "" if s.version is None else f"version {s.version}") for s in found])
    else:
        remark("There are no snapshots.")


@snapshot.command()
@click.argument("name", shell_complete=suggestions.snapshots)
@pass_target
def delete(target: Target, name: str) -> None:
    """Delete a snapshot."""
    target.client().delete_snapshot(name)
    remark(f"Deleted snapshot {name}.")


def _say_entry(entry: LogEntry) -> None:
    say(
        f"version {entry.version}  {short_time(entry.time)}  {entry.device}  {entry.vguid[:12]}"
        + "  (merge)" * entry.merged
    )
    if entry.joined is not None:
        say(f"  {entry.joined} {'joined' if entry.version else 'made the volume'}")
    if entry.version - entry.since > 1:
        say(f"  with the changes of {counted(entry.version - entry.since - 1, 'dropped version')}")
    for event in entry.events:
        say(f"  {event}")
    for change in entry.snapshots:
        say(f"  {change.change} snapshot {change.path}")
    for change, authors in zip(entry.changes[:SHOWN_CHANGES], entry.authors, strict=False):
        names = (" or " if authors.uncertain else " and ").join(authors.devices)
        say("  " + change_line(change) + f"  ({names})" * ("," in entry.device))
    if not (entry.change_count or entry.events or entry.snapshots or entry.joined):
        say("  no file changed")
    if entry.change_count > SHOWN_CHANGES:
        more = counted(entry.change_count - SHOWN_CHANGES, "more change")
        say(f"  and {more}: oceanfs-ctl diff {entry.since} {entry.version}")


def change_line(change: Change, width: int = 10) -> str:
    if change.merged is not None:
        return f"{'merged':{width}} {change.path} (by {change.merged})"
    path = change.path if change.old_path is None else f"{change.old_path} -> {change.path}"
    return f"{change.change:{width}} {path}"


COMMANDS = (log, diff, restore, snapshot)
