import click

from oceanfs.api.upkeep import Evict
from oceanfs.api.wording import in_units
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import json_option, remark, say_json
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("evict ~/Ocean/videos"))
@path_argument()
@json_option
@pass_target
def evict(target: CommandTarget, path: str, as_json: bool) -> None:
    """Drop this lazy device's copy of PATH. It stays in the volume, and is fetched again when it is used."""
    evicted = target.client(path).call(Evict(target.in_volume(path)))
    if as_json:
        say_json(evicted)
    remark(f"Freed {in_units(evicted.freed_bytes)}.")
    if evicted.uncommitted_bytes:
        remark(f"Kept {in_units(evicted.uncommitted_bytes)} that has not committed yet.")
    if evicted.pinned_bytes:
        remark(f"Kept {in_units(evicted.pinned_bytes)} that is pinned.")
