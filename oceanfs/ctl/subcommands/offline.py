import click

from oceanfs.ctl.options import examples
from oceanfs.ctl.output import remark
from oceanfs.ctl.subcommands.config import change_setting
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("offline"))
@pass_target
def offline(target: CommandTarget) -> None:
    """Stop all network traffic, across restarts too. The mount goes on working."""
    change_setting(target, "offline", ("true",))
    remark("Offline.")
