import click

from oceanfs.ctl.each_folder import all_option
from oceanfs.ctl.options import examples
from oceanfs.ctl.subcommands.config import set_offline
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("online", "online --all"))
@all_option
@pass_target
def online(target: CommandTarget, for_all: bool) -> None:
    """Resume network traffic.

    A folder and the shared directories in it go online together.
    """
    set_offline(target, False, for_all=for_all)
