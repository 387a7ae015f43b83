import click

from oceanfs.ctl.each_folder import all_option
from oceanfs.ctl.options import examples
from oceanfs.ctl.subcommands.config import set_offline
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("offline", "offline --all"))
@all_option
@pass_target
def offline(target: CommandTarget, for_all: bool) -> None:
    """Stop all network traffic, across restarts too. The mount goes on working.

    A folder and the shared directories in it go offline together.
    """
    set_offline(target, True, for_all=for_all)
