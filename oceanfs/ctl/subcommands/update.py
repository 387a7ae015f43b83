import click

from oceanfs.api.agreement import GetLastUpdate, GetUpdateStatus, ListPendingUpdates
from oceanfs.ctl.options import examples, timeout_option
from oceanfs.ctl.output import json_option, say, say_json, say_list
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError


@click.group(epilog=examples("update last", "update status 4164b5d1 --wait"))
def update() -> None:
    """What a device publishes: tentative at first, then committed or aborted."""


@update.command(epilog=examples("update status 4164b5d1 --wait"))
@click.argument("id")
@click.option("--wait", is_flag=True, help="Until it is committed or aborted.")
@timeout_option
@json_option
@pass_target
def status(target: CommandTarget, id: str, wait: bool, timeout: float | None, as_json: bool) -> None:
    """Print tentative, committed or aborted. ID may be cut to its first 8 digits."""
    report = target.client().call(GetUpdateStatus(id, wait=wait or timeout is not None, timeout_s=timeout))
    if as_json:
        say_json(report)
    else:
        say(report.status)


@update.command("list", epilog=examples("update list"))
@json_option
@pass_target
def list_(target: CommandTarget, as_json: bool) -> None:
    """List the tentative updates that this device holds."""
    found = target.client().call(ListPendingUpdates())
    say_list(found, as_json, lambda each: (each.id, each.device or ""), "No update is tentative.")


@update.command(epilog=examples("update last"))
@json_option
@pass_target
def last(target: CommandTarget, as_json: bool) -> None:
    """Print the id of the update that has the last thing written here."""
    client = target.client()
    if (id := client.call(GetLastUpdate())) is None:
        raise OceanError("This device has published nothing yet; write something first.")
    if as_json:
        say_json(client.call(GetUpdateStatus(id)))
    else:
        say(id)
