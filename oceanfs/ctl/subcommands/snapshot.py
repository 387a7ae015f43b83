"""The `snapshot` command."""

import click

from oceanfs.api.history import CreateSnapshot, DeleteSnapshot, ListSnapshots
from oceanfs.ctl import suggestions
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, remark, say_json, say_table, short_time
from oceanfs.ctl.target import Target, pass_target
from oceanfs.ctl.whens import WHEN_HELP, meant_by


@click.group(epilog=examples("snapshot create before-upgrade", "snapshot list"))
def snapshot() -> None:
    """Named states, kept until deleted. Each is in every directory's .snapshots."""


@snapshot.command(
    epilog=WHEN_HELP + examples("snapshot create before-upgrade", "snapshot create year-end --at @2026-12-31")
)
@click.argument("name")
@click.option(
    "--at", "when", metavar="WHEN", help="Name an earlier state. Default: now.", shell_complete=suggestions.snapshots
)
@pass_target
def create(target: Target, name: str, when: str | None) -> None:
    """Give the whole volume's state a name."""
    client = target.client()
    remark(f"Made snapshot {client.call(CreateSnapshot(name, when and meant_by(when, client))).name}.")


@snapshot.command("list", epilog=examples("snapshot list"))
@json_option
@pass_target
def list_(target: Target, as_json: bool) -> None:
    """List the snapshots, oldest first."""
    found = target.client().call(ListSnapshots())
    if as_json:
        say_json(found)
    elif found:
        say_table([(s.name, short_time(s.time), "" if s.version is None else f"version {s.version}") for s in found])
    else:
        remark("There are no snapshots.")


@snapshot.command(epilog=examples("snapshot delete before-upgrade"))
@click.argument("name", shell_complete=suggestions.snapshots)
@pass_target
def delete(target: Target, name: str) -> None:
    """Delete a snapshot."""
    target.client().call(DeleteSnapshot(name))
    remark(f"Deleted snapshot {name}.")
