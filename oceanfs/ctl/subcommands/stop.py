"""The `stop` command."""

import os
import select
from contextlib import suppress
from functools import partial

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.lifecycle import Stop
from oceanfs.ctl.each_folder import all_option, for_each_folder, remark_if_nested
from oceanfs.ctl.options import examples
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.launch import clear_dead_mounts, end_supervised, stop_service
from oceanfs.statedir.lock import require_unused_elsewhere
from oceanfs.statedir.systemd_unit import installed_unit
from oceanfs.syscalls import pidfd_open

EXIT_WAIT_S = 10


@click.command(epilog=examples("stop", "stop --all"))
@all_option
@pass_target
def stop(target: CommandTarget, for_all: bool) -> None:
    """Save, unmount and end the daemon.

    A service stays stopped until the next boot, or the next command that needs the daemon.
    """
    states = target.tops() if for_all else [target.top()]
    remark_if_nested(target, "stops")
    os.chdir("/")
    for_each_folder(states, partial(_stop, target))


def _stop(target: CommandTarget, state: StateDirectory) -> list[str]:
    client = ControlClient(state.path)
    was_running = client.is_running()
    if not was_running:
        require_unused_elsewhere(state.path)
    end_daemon(client)
    clear_dead_mounts(state)
    if not was_running:
        target.require_volume(state)
    if (unit := installed_unit(state)) is not None:
        stop_service(unit)
    outcome = "Stopped." if was_running else "The daemon was not running."
    return [outcome if unit is None else f"{outcome} Its service starts it again at boot."]


def end_daemon(client: ControlClient) -> None:
    """Stops the daemon, also one that is being restarted, and returns when it and its supervisor have gone."""
    end_supervised(StateDirectory(client.state), partial(_stop_process, client))


def _stop_process(client: ControlClient) -> None:
    if not client.is_running():
        return
    process = None
    with suppress(OSError):
        process = pidfd_open(client.daemon_pid())
    client.call(Stop())
    if process is not None:
        select.select([process], [], [], EXIT_WAIT_S)
