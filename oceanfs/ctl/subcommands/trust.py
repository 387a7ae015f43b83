import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.nesting import ListNested
from oceanfs.api.trust import HeldItem, ListHeld, TrustHeld
from oceanfs.api.wording import counted
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import json_option, remark, say, say_json
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("trust ~/Ocean/project", "trust ~/Ocean/project/.git/hooks/pre-push --yes"))
@path_argument(required=False)
@click.option("--yes", is_flag=True, help="Accept it without asking.")
@json_option
@pass_target
def trust(target: CommandTarget, path: str | None, yes: bool, as_json: bool) -> None:
    """Show the git hooks and settings in PATH that other devices wrote, and let them take effect on this one."""
    found = list(_held_by_folder(target.client(path), target.in_volume(path), ""))
    held = [item for _, items in found for item in items]
    if as_json:
        say_json(held)
    for item in () if as_json else held:
        say(f"{item.path} ({item.kind})")
        for line in item.text.split("\n"):
            say("    " + line.expandtabs(4))
    if not held:
        remark("Nothing is held.")
    elif yes or (sys.stdin.isatty() and not as_json and click.confirm("Let git act on all this, as you?", err=True)):
        for client, items in found:
            client.call(TrustHeld(tuple(item.digest for item in items)))
        remark(f"Accepted {counted(len(held), 'item')} on this device.")
    else:
        remark("Nothing was accepted; add --yes to accept it.")


def _held_by_folder(client: ControlClient, path: str, prefix: str) -> Iterator[tuple[ControlClient, list[HeldItem]]]:
    """Covers the shared directories below the path too."""
    if items := client.call(ListHeld(path)):
        yield client, [replace(item, path=prefix + item.path) for item in items]
    for entry in client.call(ListNested()):
        if entry.path and entry.path.startswith(path and f"{path}/"):
            yield from _held_by_folder(ControlClient(Path(entry.state)), "", f"{prefix}{entry.path}/")
