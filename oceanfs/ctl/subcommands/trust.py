import sys

import click

from oceanfs.api.trust import ListHeld, TrustHeld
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
    client = target.client(path)
    held = client.call(ListHeld(target.in_volume(path)))
    if as_json:
        say_json(held)
    for item in () if as_json else held:
        say(f"{item.path} ({item.kind})")
        for line in item.text.split("\n"):
            say("    " + line.expandtabs(4))
    if not held:
        remark("Nothing is held.")
    elif yes or (sys.stdin.isatty() and not as_json and click.confirm("Let git act on all this, as you?", err=True)):
        client.call(TrustHeld(tuple(item.digest for item in held)))
        remark(f"Accepted {counted(len(held), 'item')} on this device.")
    else:
        remark("Nothing was accepted; add --yes to accept it.")
