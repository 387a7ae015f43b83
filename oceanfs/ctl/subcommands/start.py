"""The `start` command."""

import click

from oceanfs.api.call import ControlClient
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.statedir.launch import ensure_running


@click.command(epilog=examples("start"))
@pass_target
def start(target: CommandTarget) -> None:
    """Run the daemon, with no mount.

    If the device has a service, this starts that, and so brings back its mount. A mount that a crash left
    dead comes back too.
    """
    state = target.require_volume(target.top())
    was_started = ensure_running(state)
    remark(
        "Started."
        if was_started
        else f"The daemon is already running, as process {ControlClient(state.path).daemon_pid()}."
    )
