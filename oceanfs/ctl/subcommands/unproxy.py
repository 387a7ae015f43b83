import click

from oceanfs.api.membership import RecallWeight
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("unproxy"))
@pass_target
def unproxy(target: CommandTarget) -> None:
    """Take this device's weight back."""
    was_lent = target.client().call(RecallWeight())
    remark("This device has its weight back." if was_lent else "None of this device's weight was lent.")
