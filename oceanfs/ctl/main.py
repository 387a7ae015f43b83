"""The command line's entry: gathers the commands, and turns every failure into a sentence and an exit code."""

import io
import os
import sys
from pathlib import Path

import click

from oceanfs.ctl import (
    archive,
    bundles,
    history,
    lazy,
    lifecycle,
    locking,
    membership,
    recovery,
    resolvers,
    retention,
    settings,
    status,
    trees,
    updates,
    upkeep,
    watching,
    weights,
)
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import Target
from oceanfs.errors import OceanError, as_sentence


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.option(
    "--state",
    metavar="DIR",
    type=click.Path(path_type=Path, readable=False),
    help="The device's state directory. Default: that of the mount you are in, else $OCEANFS_STATE, else "
    "~/.local/share/oceanfs/default.",
)
@click.version_option(package_name="oceanfs")
@click.pass_context
def cli(context: click.Context, state: Path | None) -> None:
    """A shared folder that acts as a real disk, works offline and keeps every version.

    \b
    Begin with:  oceanfs-ctl mount ~/Ocean
    """
    context.obj = Target(None if state is None else state.expanduser().resolve())


_DAILY = lifecycle, status, history, watching, trees, resolvers, lazy, bundles, locking, updates
for module in (*_DAILY, membership, weights, recovery, archive, retention, upkeep, settings):
    for command in module.COMMANDS:
        cli.add_command(command)


def _fill_closed_streams() -> None:
    """Or the next file opened would take a closed stream's number, and be mistaken for it."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            descriptor = os.open(os.devnull, os.O_RDWR)
            os.set_inheritable(descriptor, True)
            setattr(sys, name, os.fdopen(descriptor, mode))


def main() -> None:
    _fill_closed_streams()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            cli(prog_name="oceanfs-ctl")
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OceanError, OSError) as error:
        remark(as_sentence(error))
        sys.exit(1)
