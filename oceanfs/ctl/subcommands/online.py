import click

from oceanfs.ctl.options import examples
from oceanfs.ctl.output import remark
from oceanfs.ctl.subcommands.config import change_setting
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("online"))
@pass_target
def online(target: CommandTarget) -> None:
    """Resume network traffic."""
    change_setting(target, "offline", ("false",))
    remark("Online.")
