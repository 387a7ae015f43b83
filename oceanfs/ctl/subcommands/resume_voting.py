import click

from oceanfs.api.membership import ResumeVoting
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command("resume-voting", epilog=examples("resume-voting"))
@pass_target
def resume_voting(target: CommandTarget) -> None:
    """Let a restored or moved device vote again without waiting for absent members.

    Use it when this state is the device's newest, or the absent members are gone for good. A member that knows of a
    vote which this device has forgotten may otherwise end up on another history, and have to join anew.
    """
    remark("This device votes again." if target.client().call(ResumeVoting()) else "This device was not abstaining.")
