import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.history import LogEntry, pending_log, whole_log
from oceanfs.api.nested_history import LocateShare
from oceanfs.api.retention import GetRetention, Retention
from oceanfs.api.wording import counted
from oceanfs.ctl.changes import SHOWN_CHANGES, action_line, change_line
from oceanfs.ctl.nested_folders import moved_change
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import json_option, remark, say, say_json, short_time
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.statedir.directory import StateDirectory


@click.command(epilog=examples("log -n 10", "log ~/Ocean/notes/plan.txt"))
@path_argument(required=False)
@click.option("-n", "--limit", metavar="COUNT", type=click.IntRange(1, sys.maxsize), help="Only the newest COUNT.")
@click.option("--committed", is_flag=True, help="Leave out the work that waits for a majority.")
@json_option
@pass_target
def log(target: CommandTarget, path: str | None, limit: int | None, committed: bool, as_json: bool) -> None:
    """List the versions, newest first, with who changed what. With PATH, only those that touched it.

    PATH is followed through its renames, those of its directories, and editors' saves. While no majority is in
    reach, the work that waits for one comes first. For a PATH in a shared directory it goes on to before the share.
    """
    client, inside = target.client(path), target.in_volume(path)
    entries = islice(
        _entries(client, inside, target.as_spelled(path), is_whole=path is None, committed=committed), limit
    )
    if as_json:
        say_json(list(entries))
        return
    count = 0
    for entry in entries:
        _say_entry(entry)
        count += 1
    if not count:
        remark(_no_history(path, client.call(GetRetention())))


def _entries(
    client: ControlClient, path: str, spelled: tuple[ControlClient, str], *, is_whole: bool, committed: bool
) -> Iterator[LogEntry]:
    """Goes on from a nested folder into its parent's history. Only the folder that was `spelled` keeps its numbers."""
    entries: Iterable[LogEntry] = chain(() if committed else pending_log(client, path), whole_log(client, path))
    while True:
        last_name = path
        for entry in entries:
            last_name = entry.path or last_name
            yield entry if client.state == spelled[0].state else _as_foreign(entry, path, spelled[1])
        is_nested = StateDirectory(client.state).parent is not None
        if is_whole or not is_nested or (outer := client.call(LocateShare(last_name))) is None:
            return
        client, path = ControlClient(outer.state), outer.path
        entries = whole_log(client, path, int(outer.when or 0))


def _as_foreign(entry: LogEntry, there: str, here: str) -> LogEntry:
    changes = tuple(moved_change(each, there, here) for each in entry.changes)
    return replace(entry, version=None, when=entry.vguid, since=0, changes=changes)


def _no_history(path: str | None, retention: Retention) -> str:
    if retention.oldest:
        return f"The history before version {retention.oldest} has been dropped. No later version changed {path!r}."
    if retention.kept <= retention.newest:
        return f"Part of the history has been dropped. No kept version changed {path!r}."
    return f"No committed version has touched {path!r}."


def _say_entry(entry: LogEntry) -> None:
    merge = "  (merge)" * entry.merged
    if entry.vguid is None:
        say(f"not committed  {short_time(entry.time)}  {entry.device}  {entry.when or ''}".rstrip())
    elif entry.version is None:
        say(f"{entry.vguid[:12]}  {short_time(entry.time)}  {entry.device}{merge}")
    else:
        say(f"version {entry.version}  {short_time(entry.time)}  {entry.device}  {entry.vguid[:12]}{merge}")
    if entry.joined is not None and entry.version is not None:
        say(f"  {entry.joined} {'joined' if entry.version else 'made the volume'}")
    if entry.version is not None and entry.version - entry.since > 1:
        say(f"  with the changes of {counted(entry.version - entry.since - 1, 'dropped version')}")
    for action in entry.actions:
        say(f"  {action_line(action)}")
    for event in entry.events:
        say(f"  {event}")
    for change in entry.snapshots:
        say(f"  {change.change} snapshot {change.path}")
    for change, authors in zip(entry.changes[:SHOWN_CHANGES], entry.authors, strict=False):
        names = (" or " if authors.uncertain else " and ").join(authors.devices)
        say("  " + change_line(change) + f"  ({names})" * ("," in entry.device))
    if not (entry.change_count or entry.actions or entry.events or entry.snapshots or entry.joined):
        say("  no file changed")
    if entry.change_count > SHOWN_CHANGES:
        more = counted(entry.change_count - SHOWN_CHANGES, "more change")
        say(f"  and {more}" + ("" if entry.version is None else f": oceanfs-ctl diff {entry.since} {entry.version}"))
