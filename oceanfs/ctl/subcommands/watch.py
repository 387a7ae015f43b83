import sys

import click

import oceanfs
from oceanfs.api.call import NotRunning
from oceanfs.api.library_results import Event
from oceanfs.api.protocol import to_json
from oceanfs.api.wording import counted
from oceanfs.ctl.changes import SHOWN_CHANGES, change_line
from oceanfs.ctl.nested_folders import parts_below
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import json_option, remark, say
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.waiting import interruptible


@click.command(epilog=examples("watch", "watch ~/Ocean/inbox --after 42 --json"))
@path_argument(required=False)
@click.option("--after", metavar="NUMBER", type=click.IntRange(0), help="Resume after this version. Default: now.")
@json_option
@pass_target
def watch(target: CommandTarget, path: str | None, after: int | None, as_json: bool) -> None:
    """Print a line for each new version and what it changed. With PATH, only for those that touch it."""
    inside, client = target.in_volume(path), target.client(path)
    events = oceanfs.open(client.state).watch(inside, after=after)
    remark(f"Watching after version {events.version.number}.")
    for part in parts_below(client, inside):
        remark(f"The shared directory {part.root!r} has versions of its own; watch it by its own path.")
    shown = events.version.number
    with interruptible(lambda: f"Add --after {shown} to go on from there."):
        try:
            for event in events:
                _say_event(event, as_json)
                shown = event.version.number
        except NotRunning:
            raise NotRunning(f"The daemon has ended; start it, and add --after {shown} to go on from there.") from None


def _say_event(event: Event, as_json: bool) -> None:
    version, changes = event.version, event.changes
    if as_json:
        fields = {"version": version.number, "vguid": version.vguid, "time_ns": version.time_ns}
        print(to_json(fields | {"device": event.device, "changes": changes}))
    else:
        lines = [change_line(change, width=1) for change in changes[:SHOWN_CHANGES]]
        lines += [counted(len(changes) - len(lines), "more change")] * (len(changes) > len(lines))
        say(f"version {version.number}  {event.device}  {', '.join(lines) or 'no file changed'}")
    sys.stdout.flush()
