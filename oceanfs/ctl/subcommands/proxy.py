import click

from oceanfs.api.membership import LendAbsentWeight, LendWeight
from oceanfs.ctl import suggestions
from oceanfs.ctl.options import device_argument, examples, unmet_option
from oceanfs.ctl.output import remark
from oceanfs.ctl.subcommands.weight import UNRECORDED
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("proxy desktop", "proxy desktop --for laptop"))
@device_argument
@click.option(
    "--for",
    "absent",
    metavar="ABSENT",
    help="Lend an absent voter's weight instead, by election.",
    shell_complete=suggestions.devices,
)
@unmet_option
@pass_target
def proxy(target: CommandTarget, device: str, absent: str | None, unmet: bool) -> None:
    """Lend this device's weight to DEVICE, until `unproxy`. Do it before going away."""
    if absent is None:
        is_recorded = target.client().call(LendWeight(device, unmet=unmet))
        remark(f"{device} votes for this device until `oceanfs-ctl unproxy`." + UNRECORDED * (not is_recorded))
    else:
        target.client().call(LendAbsentWeight(device, absent, unmet=unmet))
        remark(f"{device} votes for {absent} until that returns.")
