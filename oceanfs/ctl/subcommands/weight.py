import re

import click

from oceanfs.api.membership import GiveWeight
from oceanfs.api.settings import Configure
from oceanfs.api.status import GetStatus
from oceanfs.ctl import suggestions
from oceanfs.ctl.options import device_argument, examples, unmet_option
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError

UNRECORDED = " That holds from now on, and a version records it when a majority is in reach."


def _share(context: click.Context, parameter: click.Parameter, text: str) -> float:
    found = re.fullmatch(r"([0-9]{1,3}(?:\.[0-9]*)?|\.[0-9]+) ?%?", text.strip())
    if found is None or not 0 < float(found[1]) <= 100:
        raise click.BadParameter(f"{text!r} is not a percentage above 0 and up to 100; write it as 25 or 12.5%.")
    return float(found[1]) / 100


@click.group(epilog=examples("weight give server 25", "weight target auto"))
def weight() -> None:
    """Move voting weight. `members` shows who has how much."""


@weight.command(epilog=examples("weight give server 25"))
@device_argument
@click.argument("share", metavar="PERCENT", callback=_share)
@unmet_option
@pass_target
def give(target: CommandTarget, device: str, share: float, unmet: bool) -> None:
    """Give DEVICE some of this device's weight. PERCENT is of the whole volume. It takes no quorum."""
    is_recorded = target.client().call(GiveWeight(device, share, unmet=unmet))
    remark(f"Gave {share * 100:g}% of the weight to {device}." + UNRECORDED * (not is_recorded))


@weight.command("target", epilog=examples("weight target 2", "weight target auto"))
@click.argument("value", metavar="NUMBER|auto|off", shell_complete=suggestions.weight_targets)
@pass_target
def target_(target: CommandTarget, value: str) -> None:
    """Have weight drift between voters, until it is in proportion to their targets.

    A voter with no target counts as 1. With auto, the target is the share of the time that this device is connected.
    """
    client = target.client()
    report = client.call(GetStatus())
    if value != "off" and report.byzantine:
        raise OceanError("Weight does not drift on a Byzantine volume; use `oceanfs-ctl weight give`.")
    client.call(Configure("weight_target", () if value == "off" else (value,)))
    remark("This device has no target." if value == "off" else f"This device's target is {value}.")
    if value != "off" and not any(each.weight or each.lent for each in report.members if each.name == report.device):
        remark(f"It has no effect until this device votes: `oceanfs-ctl members set {report.device} --voter`.")
