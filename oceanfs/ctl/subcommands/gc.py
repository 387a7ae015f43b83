import click

from oceanfs.api.call import ControlClient
from oceanfs.api.retention import Collected, CollectGarbage
from oceanfs.api.wording import in_units
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, remark, say_json
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.waiting import waiting


@click.command(epilog=examples("gc"))
@click.option("--force", is_flag=True, help="Do not wait for absent writers. A lazy one may lose part of a file.")
@json_option
@pass_target
def gc(target: CommandTarget, force: bool, as_json: bool) -> None:
    """Give back the disk space that no kept version needs, on this device."""
    collected = collect(target.client(), force=force, finish_erasing=True)
    if as_json:
        say_json(collected)
    report_collected(collected)


def collect(client: ControlClient, *, force: bool, finish_erasing: bool = False) -> Collected:
    with waiting(client.state, "gc", "Nothing that is kept was touched; `oceanfs-ctl gc` frees the rest."):
        return client.call(CollectGarbage(force=force, finish_erasing=finish_erasing))


def report_collected(collected: Collected) -> None:
    remark(f"Freed {in_units(collected.freed_bytes)}.")
    if collected.is_erasing:
        remark("The last remains are still being erased; `oceanfs-ctl status` says so until they are gone.")
    if collected.held_back_by:
        who = ", ".join(collected.held_back_by) + (" has" if len(collected.held_back_by) == 1 else " have")
        remark(f"Dropped history stays on this disk until {who} caught up; `oceanfs-ctl gc --force` does not wait.")
