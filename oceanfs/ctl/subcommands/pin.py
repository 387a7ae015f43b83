import click

from oceanfs.api.status import GetStatus
from oceanfs.api.upkeep import ListPins, Pin
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import json_option, remark, say, say_json
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.waiting import waiting


@click.command(epilog=examples("pin ~/Ocean/thesis", "pin"))
@path_argument(required=False)
@json_option
@pass_target
def pin(target: CommandTarget, path: str | None, as_json: bool) -> None:
    """Keep PATH whole on this lazy device, wherever it is moved, and fetch it now. With no PATH, list the pins."""
    client = target.client(path)
    if path is not None:
        advice = "What has arrived is kept, and the daemon goes on fetching; pin it again to wait for the rest."
        with waiting(client.state, "pin", advice, inside := target.in_volume(path)):
            client.call(Pin(inside))
        is_lazy = client.call(GetStatus()).lazy
        remark(f"Pinned {path}." if is_lazy else f"{path} is here; this device keeps every file anyway.")
    if as_json:
        say_json(client.call(ListPins()))
    elif path is None:
        for pinned in (pins := client.call(ListPins())):
            say(pinned)
        if not pins:
            remark("Nothing is pinned.")
