import sys

import click

from oceanfs.api.retention import DropHistory, Forecast, ForecastRetention, GetRetention, SetRetention
from oceanfs.api.wording import counted, in_units
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, remark, say, say_json
from oceanfs.ctl.subcommands.gc import collect, report_collected
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError


@click.command(epilog=examples("retention", "retention all:7d daily:1y", "retention --drop-history"))
@click.argument("policy", nargs=-1, metavar="[POLICY]")
@click.option("--drop-history", is_flag=True, help="Keep only the present and the named snapshots, on every device.")
@click.option("--yes", is_flag=True, help="Do not ask first.")
@json_option
@pass_target
def retention(target: CommandTarget, policy: tuple[str, ...], drop_history: bool, yes: bool, as_json: bool) -> None:
    """Show or set which versions the volume keeps. Named snapshots stay until they are deleted.

    \b
    POLICY is default, forever, or tiers such as the default's:
      all:1d hourly:30d daily:1y away:90d
    `away` is how long an absent writer holds space back.
    """
    client, text = target.client(), " ".join(policy) if policy else None
    forecasts = [client.call(ForecastRetention(text))] if policy else []
    forecasts += [client.call(ForecastRetention())] if drop_history else []
    if drop_history or any(each.versions for each in forecasts):
        _ask(forecasts[-1], yes=yes)
    if text is not None:
        client.call(SetRetention(text))
    if drop_history:
        client.call(DropHistory())
    kept = client.call(GetRetention())
    if drop_history or any(each.versions for each in forecasts):
        report_collected(collect(client, force=False))
    if as_json:
        say_json(kept)
    else:
        say(f"Policy: {kept.policy}")
        say(f"Kept: {counted(kept.kept, 'version')}, from {kept.oldest} to {kept.newest}, and the named snapshots.")


def _ask(forecast: Forecast, *, yes: bool) -> None:
    if forecast.versions:
        size = "" if forecast.bytes is None else f" They alone hold {in_units(forecast.bytes)}."
        span = f"from {forecast.first} to {forecast.last}"
        remark(f"{counted(forecast.versions, 'version')}, {span}, will go for good, on every device.{size}")
    remark("The present and the named snapshots stay.")
    if not yes and not sys.stdin.isatty():
        raise OceanError("Nothing was dropped; add --yes to go ahead.")
    if not yes:
        click.confirm("Drop them?", abort=True, err=True)
