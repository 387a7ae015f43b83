from contextlib import suppress
from dataclasses import replace

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.nested_history import LocateShare
from oceanfs.api.purge import ForecastPurge, Purged, PurgePath
from oceanfs.api.wording import counted
from oceanfs.ctl.asking import insist
from oceanfs.ctl.nested_folders import parts_below
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import json_option, remark, say_json
from oceanfs.ctl.subcommands.gc import collect, report_collected
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.waiting import interruptible
from oceanfs.errors import NotFound
from oceanfs.statedir.directory import StateDirectory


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
    places = _with_parents(client, inside)
    for _, _, forecast in places:
        _describe(forecast)
    for part in parts_below(client, inside):
        remark(f"The shared directory {part.root!r} keeps its history since it was shared; purge paths in it as well.")
    insist("Purge it?", yes=yes)
    results = []
    for holder, name, _ in places:
        with interruptible("The purge may not have been made; run the command again."):
            results.append(holder.call(PurgePath(name)))
        report_collected(collect(holder, force=False))
    if as_json:
        say_json(replace(results[0], versions=sum(each.versions for each in results)))


def _with_parents(client: ControlClient, path: str) -> list[tuple[ControlClient, str, Purged]]:
    """Lists the folders whose history has the path. From before a share that is the parent, under its first name."""
    try:
        found = [(client, path, client.call(ForecastPurge(path)))]
    except NotFound:
        if StateDirectory(client.state).parent is None:
            raise
        found = []
    if StateDirectory(client.state).parent is not None:
        for name in found[0][2].names if found else (path,):
            with suppress(NotFound):
                if (outer := client.call(LocateShare(name))) is not None:
                    found += _with_parents(ControlClient(outer.state), outer.path)
    return found or [(client, path, client.call(ForecastPurge(path)))]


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
