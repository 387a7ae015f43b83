import click

from oceanfs.api.call import ControlClient
from oceanfs.api.retention import (
    ConfirmLosses,
    DropHistory,
    Forecast,
    ForecastRetention,
    GetRetention,
    SetRetention,
    UndoLosses,
)
from oceanfs.api.wording import counted, describe_guarded, in_units
from oceanfs.ctl.asking import insist
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, remark, say, say_json
from oceanfs.ctl.subcommands.gc import collect, report_collected
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("retention", "retention all:7d daily:1y", "retention --drop-history"))
@click.argument("policy", nargs=-1, metavar="[POLICY]")
@click.option("--drop-history", is_flag=True, help="Keep only the present and the named snapshots, on every device.")
@click.option("--undo", is_flag=True, help="Bring back what a device that is no admin has dropped, purged or deleted.")
@click.option("--confirm", is_flag=True, help="Let go of those, and of what is kept from before a mass change.")
@click.option("--yes", is_flag=True, help="Do not ask first.")
@json_option
@pass_target
def retention(
    target: CommandTarget,
    policy: tuple[str, ...],
    drop_history: bool,
    undo: bool,
    confirm: bool,
    yes: bool,
    as_json: bool,
) -> None:
    """Show or set which versions the volume keeps. Named snapshots stay until they are deleted.

    \b
    POLICY is default, forever, or tiers such as the default's:
      all:1d hourly:30d daily:1y away:90d
    `away` is how long an absent writer holds space back.
    """
    if undo + confirm + bool(policy or drop_history) > 1:
        raise click.UsageError("Give --undo or --confirm alone.")
    client, text = target.client(), " ".join(policy) if policy else None
    forecasts = [client.call(ForecastRetention(text))] if policy else []
    forecasts += [client.call(ForecastRetention())] if drop_history else []
    if drop_history or any(each.versions for each in forecasts):
        _ask(forecasts[-1], yes=yes)
    if text is not None:
        client.call(SetRetention(text))
    if drop_history:
        client.call(DropHistory())
    if undo:
        _undo(client)
    if confirm:
        _confirm(client, yes=yes)
    kept = client.call(GetRetention())
    if drop_history or any(each.versions for each in forecasts):
        report_collected(collect(client, force=False))
    if as_json:
        say_json(kept)
    else:
        say(f"Policy: {kept.policy}")
        say(f"Kept: {counted(kept.kept, 'version')}, from {kept.oldest} to {kept.newest}, and the named snapshots.")
        for each in kept.guarded:
            say(describe_guarded(each))


def _undo(client: ControlClient) -> None:
    undone = client.call(UndoLosses())
    if undone.history:
        remark("The history stays, on every device that still has it.")
    if undone.purges:
        remark(f"Cancelled {counted(undone.purges, 'purge')}.")
    for name in undone.snapshots:
        remark(f"Brought back the snapshot {name!r}.")
    if not (undone.history or undone.purges or undone.snapshots):
        remark("This device keeps nothing that was dropped, purged or deleted elsewhere to bring back.")


def _confirm(client: ControlClient, *, yes: bool) -> None:
    if not (kept := client.call(GetRetention())).guarded:
        remark("This device keeps nothing that waits to be confirmed.")
        return
    for each in kept.guarded:
        remark(describe_guarded(each))
    insist("Let all that go now, on every device?", yes=yes)
    client.call(ConfirmLosses(kept.newest))
    report_collected(collect(client, force=False))


def _ask(forecast: Forecast, *, yes: bool) -> None:
    if forecast.versions:
        size = "" if forecast.bytes is None else f" They alone hold {in_units(forecast.bytes)}."
        span = f"from {forecast.first} to {forecast.last}"
        where = "on every device"
        if forecast.is_deferred:
            where = "here at once, and on the other devices after 7 days or when an admin confirms it"
        remark(f"{counted(forecast.versions, 'version')}, {span}, will go for good, {where}.{size}")
    remark("The present and the named snapshots stay.")
    insist("Drop them?", yes=yes)
