"""invite, join."""

import time
from pathlib import Path

import click

from oceanfs.api.client import Client
from oceanfs.ctl.lifecycle import listen_option, name_option
from oceanfs.ctl.output import counted, remark, say
from oceanfs.ctl.target import Target, pass_target
from oceanfsd.launch import ensure_running

FIRST_CONNECTION_WAIT_S = 5


def _seconds(context: click.Context, parameter: click.Parameter, text: str) -> float:
    from oceanfs.volume.when import parse_duration_s

    seconds = parse_duration_s(text)
    if not seconds:
        raise click.BadParameter(f"{text!r} is not a duration; write it as 90s, 15m, 1h or 7d.")
    return seconds


@click.command()
@click.option(
    "--role",
    type=click.Choice(["admin", "writer", "reader", "storage"]),
    default="writer",
    help="A storage device keeps and relays everything, and can read none of it. Default: writer.",
)
@click.option("--voter/--no-voter", default=None, help="Default: it votes if there are fewer than three voters.")
@click.option("--address", metavar="HOST:PORT", help="Where the newcomer finds this device, or any other member.")
@click.option("--dial", metavar="HOST:PORT", help="Call the newcomer there instead, as a laptop inviting a server.")
@click.option("--expires", metavar="DURATION", default="1h", callback=_seconds, help="Default: 1h.")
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
@click.option("--bundle", metavar="FILE", help="With no network: write a request to carry to a member.")
@pass_target
def join(
    target: Target,
    token: tuple[str, ...],
    name: str | None,
    listen: str | None,
    lazy: bool,
    cache_size: str | None,
    bundle: str | None,
) -> None:
    """Join a volume with a token from `invite`, and start the daemon."""
    from oceanfsd import enrolment

    if cache_size is not None and not lazy:
        raise click.UsageError("--cache-size is for a device that joins with --lazy.")
    if lazy and bundle is not None:
        raise click.UsageError("A device with no network cannot fetch on use; give --lazy or --bundle, not both.")
    state = target.state()
    if bundle is not None:
        enrolment.ask_by_bundle(state, "".join(token), name, listen, Path(bundle).absolute())
        remark(
            f"Wrote a request to {bundle}. Run `oceanfs-ctl bundle apply` with it on a member, which says what next."
        )
        return
    enrolment.join(state, "".join(token), name, listen, lazy=lazy, cache_size=cache_size)
    ensure_running(state)
    client, deadline_s = Client(state.path), time.monotonic() + FIRST_CONNECTION_WAIT_S
    status = client.status()
    while sum(member.connected for member in status.members) < 2 and time.monotonic() < deadline_s:
        time.sleep(0.02)
        status = client.status()
    next_step = "" if status.role == "storage" else " Next: oceanfs-ctl mount DIR"
    remark(f"Joined as {status.device} ({status.role}), one of {counted(len(status.members), 'device')}.{next_step}")


COMMANDS = (invite, join)
