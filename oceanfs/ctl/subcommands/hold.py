import click

from oceanfs.api.upkeep import RequestHold
from oceanfs.api.wording import in_time
from oceanfs.ctl.options import device_argument, examples, path_argument, seconds
from oceanfs.ctl.output import json_option, remark, say_json
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError


@click.command(epilog=examples("hold desktop ~/Ocean/thesis --for 2d"))
@device_argument
@path_argument(required=False)
@click.option("--for", "duration_s", metavar="DURATION", default="1h", callback=seconds, help="Default: 1h.")
@json_option
@pass_target
def hold(target: CommandTarget, device: str, path: str | None, duration_s: float, as_json: bool) -> None:
    """Ask DEVICE to keep PATH, or the whole volume, for a time. Asking again starts the time anew."""
    granted = target.client(path).call(RequestHold(device, target.in_volume(path), duration_s))
    if as_json:
        say_json(granted)
    limit = ", which is as long as it allows" * (granted.duration_s < int(duration_s))
    remark(f"{device} holds {path or 'the volume'} for {in_time(granted.duration_s)}{limit}.")
    if not granted.complete:
        raise OceanError(f"{device} has not fetched all of that yet; it goes on trying, so ask again later.")
