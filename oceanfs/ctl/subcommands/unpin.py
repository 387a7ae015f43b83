import click

from oceanfs.api.upkeep import Unpin
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("unpin ~/Ocean/thesis"))
@path_argument()
@pass_target
def unpin(target: CommandTarget, path: str) -> None:
    """Let PATH be evicted again. This also removes any pins below it."""
    target.client(path).call(Unpin(target.in_volume(path)))
    remark(f"Unpinned {path}.")
