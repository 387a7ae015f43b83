import click

from oceanfs.api.usage import GetUsage, PathUsage
from oceanfs.api.wording import in_units
from oceanfs.ctl.nested_folders import parts_below
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import json_option, remark, say, say_json, say_table
from oceanfs.ctl.target import CommandTarget, pass_target

SHOWN = 10


@click.command(epilog=examples("usage", "usage ~/Ocean/photos"))
@path_argument(required=False)
@json_option
@pass_target
def usage(target: CommandTarget, path: str | None, as_json: bool) -> None:
    """Show what takes the space on this device: the files as they are, their past, and the state directory."""
    client, inside = target.client(path), "" if path is None else target.in_volume(path)
    found = client.call(GetUsage(inside))
    for part in parts_below(client, inside):
        remark(
            f"The shared directory {part.root!r} counts only in the state directory here; give its path for the rest."
        )
    if as_json:
        say_json(found)
        return
    _say_part("Present", found.present_bytes, found.present)
    _say_part("History and snapshots", found.history_bytes, found.history)
    _say_part("The whole state directory", found.state_bytes, () if found.path else found.state[:3])


def _say_part(title: str, size_bytes: int, paths: tuple[PathUsage, ...]) -> None:
    say(f"{title}: {in_units(size_bytes)}")
    say_table([(in_units(each.bytes), each.path) for each in paths[:SHOWN]], indent="  ")
