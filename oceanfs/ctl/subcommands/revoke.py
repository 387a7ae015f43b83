import click

from oceanfs.api.membership import Revoke
from oceanfs.ctl.options import device_argument, examples
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("revoke laptop", "revoke laptop --and-keys"))
@device_argument
@click.option("--and-keys", is_flag=True, help="Also void the recovery keys that were exported on it.")
@pass_target
def revoke(target: CommandTarget, device: str, and_keys: bool) -> None:
    """Shut a device out, and start a new key epoch. For admins.

    It keeps what it has. It cannot read what a device writes after hearing of this.
    """
    target.client().call(Revoke(device, with_keys=and_keys))
    remark(f"Revoked {device}. It cannot read what is written from now on by devices that have heard of this.")
