import click

from oceanfs.api.call import ControlClient
from oceanfs.api.nesting import Unshare
from oceanfs.api.status import GetStatus
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import remark
from oceanfs.ctl.subcommands.share import remark_on_waiting
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.waiting import interruptible


@click.command(epilog=examples("unshare ~/Ocean/project"))
@click.argument("path", metavar="PATH")
@pass_target
def unshare(target: CommandTarget, path: str) -> None:
    """Shut the guests out of a shared directory, and make it an ordinary one again.

    Each guest keeps the copy that it has, and can no longer change it.
    """
    client, state = target.client(path), target.state(path)
    with interruptible(lambda: "Run the same command again; nothing is lost."):
        disarmed = client.call(Unshare(target.in_volume(path, to_replace=True)))
    remark("Unshared.")
    for each in disarmed:
        remark(f"What was held in {each} is now disabled for good: not executable, a comment, or renamed to NAME~held.")
    remark_on_waiting(ControlClient((state.parent or state).path).call(GetStatus()))
