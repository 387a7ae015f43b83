"""invite, join, members, revoke, retire."""

import os
import sys
import time
from pathlib import Path

import click

from oceanfs.api.client import Client
from oceanfs.api.results import Status
from oceanfs.ctl import suggestions
from oceanfs.ctl.drawing import say_tree
from oceanfs.ctl.lifecycle import listen_option, name_option
from oceanfs.ctl.options import seconds, timeout_option
from oceanfs.ctl.output import counted, json_option, remark, say, say_json
from oceanfs.ctl.status import say_members, wait_until_in_step
from oceanfs.ctl.target import Target, pass_target
from oceanfs.ctl.waiting import Display, interruptible, polled
from oceanfs.statedir.launch import ensure_running

ROLES = click.Choice(["admin", "writer", "reader", "storage"])
FIRST_CONNECTION_WAIT_S = 5


@click.command()
@click.option(
    "--role",
    type=ROLES,
    default="writer",
    help="A storage device keeps and relays everything, and can read none of it. Default: writer.",
)
@click.option("--voter/--no-voter", default=None, help="Default: it votes if there are fewer than three voters.")
@click.option("--address", metavar="HOST:PORT", help="Where the newcomer finds this device, or any other member.")
@click.option("--dial", metavar="HOST:PORT", help="Call the newcomer there instead, as a laptop inviting a server.")
@click.option("--expires", metavar="DURATION", default="1h", callback=seconds, help="Default: 1h.")
@pass_target
def invite(
    target: Target, role: str, voter: bool | None, address: str | None, dial: str | None, expires: float
) -> None:
    """Print a token that lets one device join.

    Whoever has the token can join, so send it as you would a password.
    """
    if address and dial:
        raise click.UsageError("Give --address or --dial, not both.")
    say(target.client().invite(role, voter=voter, address=address, dial=dial, expires_s=expires))


@click.command()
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
    target: Target,
    token: tuple[str, ...],
    name: str | None,
    listen: str | None,
    lazy: bool,
    cache_size: str | None,
    bundle: str | None,
    wait: bool,
) -> None:
    """Join a volume with a token from `invite`, and start the daemon."""
    from oceanfs.statedir import enrolment

    if cache_size is not None and not lazy:
        raise click.UsageError("--cache-size is for a device that joins with --lazy.")
    if lazy and bundle is not None:
        raise click.UsageError("A device with no network cannot fetch on use; give --lazy or --bundle, not both.")
    if wait and bundle is not None:
        raise click.UsageError("A device with no network has nothing to wait for; give --wait or --bundle, not both.")
    state = target.state()
    if bundle is not None:
        enrolment.ask_by_bundle(state, "".join(token), name, listen, Path(bundle).absolute())
        remark(
            f"Wrote a request to {bundle}. Run `oceanfs-ctl bundle apply` with it on a member, which says what next."
        )
        return

    def advice() -> str:
        if state.has_volume:
            return "This device has joined; `oceanfs-ctl sync` fetches the files."
        return "Run the same command again; the token is still good for this device."

    with interruptible(advice), Display(polled(lambda: enrolment.progress_of_join(state))):
        enrolment.join(state, "".join(token), name, listen, lazy=lazy, cache_size=cache_size)
        ensure_running(state)
        status = _once_connected(Client(state.path))
    next_step = "" if status.role == "storage" else " Next: oceanfs-ctl mount DIR"
    remark(f"Joined as {status.device} ({status.role}), one of {counted(len(status.members), 'device')}.{next_step}")
    if wait:
        wait_until_in_step(state.path, None, None)
    elif sys.stderr.isatty() and not lazy:
        remark("The daemon fetches the volume in the background; `oceanfs-ctl sync` shows how far it has come.")


def _once_connected(client: Client) -> Status:
    deadline_s, status = time.monotonic() + FIRST_CONNECTION_WAIT_S, client.status()
    while sum(member.connected for member in status.members) < 2 and time.monotonic() < deadline_s:
        time.sleep(0.02)
        status = client.status()
    return status


@click.group(invoke_without_command=True)
@click.option("--tree", "as_tree", is_flag=True, help="Draw who feeds whom.")
@json_option
@click.pass_context
def members(context: click.Context, as_tree: bool, as_json: bool) -> None:
    """List the volume's devices, or change one."""
    if context.invoked_subcommand is None:
        report = context.obj.client().status()
        if as_json:
            say_json(report.members)
        elif as_tree:
            say_tree(report)
        else:
            say_members(report)


@members.command("set")
@click.argument("device", shell_complete=suggestions.devices)
@click.option("--role", type=ROLES, help="Making it a storage device starts a new key epoch.")
@click.option("--voter/--no-voter", default=None, help="Give it an equal share of the weight, or take all of it.")
@pass_target
def set_(target: Target, device: str, role: str | None, voter: bool | None) -> None:
    """Change a device's role, or whether it votes. For admins.

    A device that stops being a writer loses what it had not committed; only its own `@` history keeps that.
    """
    if role is None and voter is None:
        raise click.UsageError("Give --role, --voter or --no-voter.")
    is_changed = target.client().set_member(device, role=role, voter=voter)
    remark(f"Changed {device}." if is_changed else f"{device} is that already.")


@click.command()
@click.argument("device", shell_complete=suggestions.devices)
@click.option("--and-keys", is_flag=True, help="Also void the recovery keys that were exported on it.")
@pass_target
def revoke(target: Target, device: str, and_keys: bool) -> None:
    """Shut a device out, and start a new key epoch. For admins.

    It keeps what it has. It cannot read what a device writes after hearing of this.
    """
    target.client().revoke(device, with_keys=and_keys)
    remark(f"Revoked {device}. It cannot read what is written from now on by devices that have heard of this.")


@click.command()
@timeout_option
@pass_target
def retire(target: Target, timeout: float | None) -> None:
    """Hand over this device's weight and unsent work, and leave the volume.

    It takes one other device in reach, and no quorum. It waits a minute for one, or as long as --timeout says.
    """
    client = target.client()
    os.chdir("/")
    heir = client.retire(60 if timeout is None else timeout)
    client.stop()
    remark(f"This device has left, and {heir} holds its work.")
    remark(f"You may delete {client.state}. Any ignored files would go with it.")


COMMANDS = (invite, join, members, revoke, retire)
