import click

from oceanfs.api.history import CreateSnapshot, DeleteSnapshot, ListSnapshots, Snapshot
from oceanfs.ctl import suggestions
from oceanfs.ctl.options import at_option, examples
from oceanfs.ctl.output import json_option, remark, say_list, short_time
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.when_argument import WHEN_HELP, resolve_when


@click.group(epilog=examples("snapshot create before-upgrade", "snapshot list"))
def snapshot() -> None:
    """Named states, kept until deleted. Each is in every directory's .snapshots."""


@snapshot.command(
    epilog=WHEN_HELP + examples("snapshot create before-upgrade", "snapshot create year-end --at @2026-12-31")
)
@click.argument("name")
@at_option("Name an earlier state. Default: now.")
@pass_target
def create(target: CommandTarget, name: str, when: str | None) -> None:
    """Give the whole volume's state a name."""
    client = target.client()
    remark(f"Made snapshot {client.call(CreateSnapshot(name, when and resolve_when(when, client))).name}.")


@snapshot.command("list", epilog=examples("snapshot list"))
@json_option
@pass_target
def list_(target: CommandTarget, as_json: bool) -> None:
    """List the snapshots, oldest first."""
    say_list(target.client().call(ListSnapshots()), as_json, _row, "There are no snapshots.")


@snapshot.command(epilog=examples("snapshot delete before-upgrade"))
@click.argument("name", shell_complete=suggestions.snapshots)
@pass_target
def delete(target: CommandTarget, name: str) -> None:
    """Delete a snapshot."""
    target.client().call(DeleteSnapshot(name))
    remark(f"Deleted snapshot {name}.")


def _row(each: Snapshot) -> tuple[str, ...]:
    return each.name, short_time(each.time), "" if each.version is None else f"version {each.version}"
