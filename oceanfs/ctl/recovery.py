"""key, recover."""

import sys

import click

from oceanfs.api.client import MAX_KEY_FILE_BYTES
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import Target, pass_target


@click.group()
def key() -> None:
    """The recovery key."""


@key.command()
@click.argument("file")
@pass_target
def export(target: Target, file: str) -> None:
    """Write a recovery key to FILE, which only you can read. For admins.

    It stays good whoever is revoked. Each export is a key of its own, and no device keeps a copy.
    """
    target.client().export_key(file)
    remark(f"Wrote a recovery key to {file}. It opens the whole volume, so keep it safe and apart from the devices.")


@click.command()
@click.option("--key", "key_file", metavar="FILE", required=True, help="From `oceanfs-ctl key export`, or - for stdin.")
@click.option("--force", is_flag=True, help="Even with a quorum in reach, or with files that are not all here.")
@click.option("--yes", is_flag=True, help="Do not ask on a terminal.")
@pass_target
def recover(target: Target, key_file: str, force: bool, yes: bool) -> None:
    """Take over a volume whose majority or only admin is gone for good, or whose commits are halted.

    Run it on one surviving device, the one with the newest version.
    """
    with click.open_file(key_file, "rb") as file:
        saved = file.read(MAX_KEY_FILE_BYTES)
    client = target.client()
    for risk in client.recovery_risks(saved, force=force):
        remark(risk)
    if not yes and sys.stdin.isatty():
        click.confirm("Take the volume over?", abort=True, err=True)
    generation = client.recover(saved, force=force)
    remark(f"Began generation {generation}. This device is an admin and the only voter; `members set` adds others.")


COMMANDS = (key, recover)
