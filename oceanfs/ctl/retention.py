"""retention, gc."""

import sys

import click

from oceanfs.api.client import Client
from oceanfs.api.results import Collected, Forecast
from oceanfs.ctl.output import counted, in_units, json_option, remark, say, say_json
from oceanfs.ctl.target import Target, pass_target
from oceanfs.ctl.waiting import waiting
from oceanfs.errors import OceanError


@click.command()
@click.argument("policy", nargs=-1, metavar="[POLICY]")
@click.option("--drop-history", is_flag=True, help="Keep only the present and the named snapshots, on every device.")
@click.option("--yes", is_flag=True, help="Do not ask first.")
@json_option
@pass_target
def retention(target: Target, policy: tuple[str, ...], drop_history: bool, yes: bool, as_json: bool) -> None:
    """Show or set which versions the volume keeps. Named snapshots stay until they are deleted.

    \b
    POLICY is default, forever, or tiers such as the default's:
      all:1d hourly:30d daily:1y away:90d
    `away` is how long an absent writer holds space back.
    """
    client, text = target.client(), " ".join(policy) if policy else None
    forecasts = [client.forecast(text)] if policy else []
    forecasts += [client.forecast()] if drop_history else []
    if drop_history or any(each.versions for each in forecasts):
        _ask(forecasts[-1], yes=yes)
    if text is not None:
        client.set_retention(text)
    if drop_history:
        client.drop_history()
    kept = client.retention()
    if drop_history or any(each.versions for each in forecasts):
        _remark_on(_collect(client, force=False))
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


@click.command()
@click.option("--force", is_flag=True, help="Do not wait for absent writers. A lazy one may lose part of a file.")
@json_option
@pass_target
def gc(target: Target, force: bool, as_json: bool) -> None:
    """Give back the disk space that no kept version needs, on this device."""
    collected = _collect(target.client(), force=force)
    if as_json:
        say_json(collected)
    _remark_on(collected)


def _collect(client: Client, *, force: bool) -> Collected:
    with waiting(client.state, "gc", "Nothing that is kept was touched; `oceanfs-ctl gc` frees the rest."):
        return client.gc(force=force)


def _remark_on(collected: Collected) -> None:
    remark(f"Freed {in_units(collected.freed_bytes)}.")
    if collected.held_back_by:
        who = ", ".join(collected.held_back_by) + (" has" if len(collected.held_back_by) == 1 else " have")
        remark(f"Dropped history stays on this disk until {who} caught up; `oceanfs-ctl gc --force` does not wait.")


COMMANDS = (retention, gc)
