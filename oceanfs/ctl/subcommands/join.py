import sys
import time
from pathlib import Path

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.folder_names import folders_directory
from oceanfs.api.mount_table import default_state
from oceanfs.api.status import GetStatus, Status
from oceanfs.api.wording import counted
from oceanfs.ctl import suggestions
from oceanfs.ctl.options import examples, listen_option, name_option
from oceanfs.ctl.output import remark
from oceanfs.ctl.subcommands.sync import wait_until_in_step
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.waiting import ProgressDisplay, interruptible, polled
from oceanfs.statedir.launch import ensure_running

FIRST_CONNECTION_WAIT_S = 5


@click.command(epilog=examples("join TOKEN --name desktop", "join TOKEN --wait", "join TOKEN --lazy --cache-size 10G"))
@click.argument("token", nargs=-1, required=True, metavar="TOKEN")
@name_option
@listen_option
@click.option("--lazy", is_flag=True, help="Fetch files only when they are used. A lazy device does not vote.")
@click.option("--cache-size", metavar="SIZE", help="How much a lazy device keeps of what it has used. Default: 2G.")
@click.option(
    "--bundle",
    metavar="FILE",
    help="With no network: write a request to carry to a member.",
    shell_complete=suggestions.files,
)
@click.option("--wait", is_flag=True, help="Also wait until all that this device keeps has been fetched.")
@pass_target
def join(
    target: CommandTarget,
    token: tuple[str, ...],
    name: str | None,
    listen: str | None,
    lazy: bool,
    cache_size: str | None,
    bundle: str | None,
    wait: bool,
) -> None:
    """Join a volume with a token from `invite`, and start the daemon.

    On a machine that has a folder already this makes another, which the token names unless --folder does.
    """
    from oceanfs.ctl.folder_choice import folder_to_join
    from oceanfs.ctl.new_folder import set_up_like_the_others
    from oceanfs.ledger.token import parse_token
    from oceanfs.statedir import enrolment

    if cache_size is not None and not lazy:
        raise click.UsageError("--cache-size is for a device that joins with --lazy.")
    if lazy and bundle is not None:
        raise click.UsageError("A device with no network cannot fetch on use; give --lazy or --bundle, not both.")
    if wait and bundle is not None:
        raise click.UsageError("A device with no network has nothing to wait for; give --wait or --bundle, not both.")
    parsed = parse_token("".join(token))
    state = folder_to_join(target, parsed.invitation.body.volume, parsed.name)
    is_further = state.path.parent == folders_directory() and state.path != default_state()
    ctl = f"oceanfs-ctl --folder {state.path.name}" if is_further else "oceanfs-ctl"
    if bundle is not None:
        enrolment.ask_by_bundle(state, "".join(token), name, listen, Path(bundle).absolute())
        remark(
            f"Wrote a request to {bundle}. Run `oceanfs-ctl bundle apply` with it on a member, which says what next."
        )
        if is_further:
            remark(f"Take the answer here with `{ctl} bundle apply FILE`.")
        return

    def advice() -> str:
        if state.has_volume:
            return f"This device has joined; `{ctl} sync` fetches the files."
        return "Run the same command again; the token is still good for this device."

    with interruptible(advice), ProgressDisplay(polled(lambda: enrolment.progress_of_join(state))):
        enrolment.join(state, "".join(token), name, listen, lazy=lazy, cache_size=cache_size)
        set_up_like_the_others(state)
        ensure_running(state)
        status = _once_connected(ControlClient(state.path))
    next_step = "" if status.role == "storage" else f" Next: {ctl} mount DIR"
    if is_further:
        remark(f"Made the folder {state.path.name}.")
    remark(f"Joined as {status.device} ({status.role}), one of {counted(len(status.members), 'device')}.{next_step}")
    if wait:
        wait_until_in_step(ControlClient(state.path), None, None)
    elif sys.stderr.isatty() and not lazy:
        remark(f"The daemon fetches the volume in the background; `{ctl} sync` shows how far it has come.")


def _once_connected(client: ControlClient) -> Status:
    deadline_s, status = time.monotonic() + FIRST_CONNECTION_WAIT_S, client.call(GetStatus())
    while sum(member.connected for member in status.members) < 2 and time.monotonic() < deadline_s:
        time.sleep(0.02)
        status = client.call(GetStatus())
    return status
