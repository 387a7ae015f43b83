import click

from oceanfs.api.membership import Invite
from oceanfs.ctl.options import ROLES, examples, seconds
from oceanfs.ctl.output import say
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(
    epilog=examples(
        "invite", "invite --role storage --dial server.example:7411", "invite --role reader --expires '2 days'"
    )
)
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
    target: CommandTarget, role: str, voter: bool | None, address: str | None, dial: str | None, expires: float
) -> None:
    """Print a token that lets one device join.

    Whoever has the token can join, so send it as you would a password.
    """
    if address and dial:
        raise click.UsageError("Give --address or --dial, not both.")
    say(target.client().call(Invite(role, voter=voter, address=address, dial=dial, expires_s=expires)))
