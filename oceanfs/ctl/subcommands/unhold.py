import click

from oceanfs.api.upkeep import EndHold
from oceanfs.ctl.options import device_argument, examples, path_argument
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("unhold desktop ~/Ocean/thesis"))
@device_argument
@path_argument(required=False)
@pass_target
def unhold(target: CommandTarget, device: str, path: str | None) -> None:
    """Tell DEVICE that it need no longer hold PATH, or anything, for this device."""
    target.client(path).call(EndHold(device, None if path is None else target.in_volume(path)))
    remark(f"{device} no longer holds {path or 'anything'} for this device.")
