import click

from oceanfs.api.nesting import Share
from oceanfs.api.status import GetStatus, Status
from oceanfs.ctl.options import examples, seconds
from oceanfs.ctl.output import remark, say
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.waiting import interruptible


@click.command(epilog=examples("share ~/Ocean/project", "share ~/Ocean/reports --role reader --expires '2 days'"))
@click.argument("path", metavar="PATH")
@click.option("--role", type=click.Choice(["writer", "reader"]), default="writer", help="Default: writer.")
@click.option("--address", metavar="HOST:PORT", help="Where the guest finds this device.")
@click.option("--expires", metavar="DURATION", default="7d", callback=seconds, help="Of the token. Default: 7d.")
@pass_target
def share(target: CommandTarget, path: str, role: str, address: str | None, expires: float) -> None:
    """Make a directory a folder of its own, and print a token for one guest.

    The guest runs `oceanfs-ctl join TOKEN`, and gets what the directory has now and what follows: nothing outside it,
    and nothing from before it was first shared. Run this again for each further guest or device.
    """
    client = target.client(path)
    with interruptible(lambda: "Run the same command again; nothing is lost."):
        say(client.call(Share(target.in_volume(path, to_replace=True), role, address, expires)))
    remark_on_waiting(client.call(GetStatus()))


def remark_on_waiting(status: Status) -> None:
    for caution in status.cautions:
        if caution.kind == "share_waiting":
            remark(str(caution))
