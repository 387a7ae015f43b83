"""weight, proxy, unproxy."""

import re

import click

from oceanfs.ctl import suggestions
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import Target, pass_target
from oceanfs.errors import OceanError

unmet_option = click.option("--unmet", is_flag=True, help="Even though it is not in reach, as for a carried bundle.")
_UNRECORDED = " That holds from now on, and a version records it when there is a quorum."


def _share(context: click.Context, parameter: click.Parameter, text: str) -> float:
    found = re.fullmatch(r"([0-9]{1,3}(?:\.[0-9]*)?|\.[0-9]+) ?%?", text.strip())
    if found is None or not 0 < float(found[1]) <= 100:
        raise click.BadParameter(f"{text!r} is not a percentage above 0 and up to 100; write it as 25 or 12.5%.")
    return float(found[1]) / 100


@click.group()
def weight() -> None:
    """Move voting weight. `members` shows who has how much."""


@weight.command()
@click.argument("device", shell_complete=suggestions.devices)
@click.argument("share", metavar="PERCENT", callback=_share)
@unmet_option
@pass_target
def give(target: Target, device: str, share: float, unmet: bool) -> None:
    """Give DEVICE some of this device's weight. PERCENT is of the whole volume. It takes no quorum."""
    is_recorded = target.client().give_weight(device, share, unmet=unmet)
    remark(f"Gave {share * 100:g}% of the weight to {device}." + _UNRECORDED * (not is_recorded))


@weight.command("target")
@click.argument("value", metavar="NUMBER|auto|off", shell_complete=suggestions.weight_targets)
@pass_target
def target_(target: Target, value: str) -> None:
    """Have weight drift between voters, until it is in proportion to their targets.

    A voter with no target counts as 1. With auto, the target is the share of the time that this device is connected.
    """
    client = target.client()
    report = client.status()
    if value != "off" and report.byzantine:
        raise OceanError("Weight does not drift on a Byzantine volume; use `oceanfs-ctl weight give`.")
    client.configure("weight_target", () if value == "off" else (value,))
    remark("This device has no target." if value == "off" else f"This device's target is {value}.")
    if value != "off" and not any(each.weight or each.lent for each in report.members if each.name == report.device):
        remark(f"It has no effect until this device votes: `oceanfs-ctl members set {report.device} --voter`.")


@click.command()
@click.argument("device", shell_complete=suggestions.devices)
@click.option(
    "--for",
    "absent",
    metavar="ABSENT",
    help="Lend an absent voter's weight instead, by election.",
    shell_complete=suggestions.devices,
)
@unmet_option
@pass_target
def proxy(target: Target, device: str, absent: str | None, unmet: bool) -> None:
    """Lend this device's weight to DEVICE, until `unproxy`. Do it before going away."""
    if absent is None:
        is_recorded = target.client().proxy(device, unmet=unmet)
        remark(f"{device} votes for this device until `oceanfs-ctl unproxy`." + _UNRECORDED * (not is_recorded))
    else:
        target.client().proxy_for(device, absent, unmet=unmet)
        remark(f"{device} votes for {absent} until that returns.")


@click.command()
@pass_target
def unproxy(target: Target) -> None:
    """Take this device's weight back."""
    remark(
        "This device has its weight back." if target.client().unproxy() else "None of this device's weight was lent."
    )


COMMANDS = (weight, proxy, unproxy)
