import click

from oceanfs.api.purge import ForecastPurge, Purged, PurgePath
from oceanfs.api.wording import counted
from oceanfs.ctl.asking import insist
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import json_option, remark, say_json
from oceanfs.ctl.subcommands.gc import collect, report_collected
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.waiting import interruptible


@click.command(epilog=examples("purge ~/Ocean/huge.iso", "purge /app/.env --yes"))
@path_argument()
@click.option("--yes", is_flag=True, help="Do not ask first.")
@json_option
@pass_target
def purge(target: CommandTarget, path: str, yes: bool, as_json: bool) -> None:
    """Remove PATH from every old version and snapshot, on every device, for good. The rest of the history stays.

    PATH is followed through its renames, as by `log`. If it is in the volume now, it stays there: delete it first.
    """
    inside, client = target.in_volume(path, to_replace=True), target.client(path)
    _describe(client.call(ForecastPurge(inside)))
    insist("Purge it?", yes=yes)
    with interruptible("The purge may not have been made; run the command again."):
        purged = client.call(PurgePath(inside))
    report_collected(collect(client, force=False))
    if as_json:
        say_json(purged)


def _describe(forecast: Purged) -> None:
    names = ", ".join(repr(f"/{each}") for each in forecast.names)
    places = f"{counted(forecast.versions, 'version')} and {counted(len(forecast.snapshots), 'snapshot')}"
    where = "on every device"
    if forecast.is_deferred:
        where = "here at once, and on the other devices after 7 days or when an admin confirms it"
    remark(f"{names} will go from {places} for good, {where}.")
    if forecast.is_present:
        remark("It is in the volume now, and stays there as it is.")
    if forecast.drops_below:
        remark(f"This device lacks versions before {forecast.drops_below}, and the other devices will drop those too.")
