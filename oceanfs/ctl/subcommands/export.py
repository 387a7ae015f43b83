import os
import sys

import click

from oceanfs.api.files import Copied, ExportTree
from oceanfs.api.nested_history import LocatePast
from oceanfs.api.wording import counted
from oceanfs.ctl.nested_folders import remark_if_before_share
from oceanfs.ctl.options import at_option, examples, path_argument
from oceanfs.ctl.output import json_option, remark, say_json
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.when_argument import WHEN_HELP, resolve_when


@click.command(epilog=WHEN_HELP + examples("export / ~/copy-of-ocean", "export notes /tmp/notes --at '21 Dec 2026'"))
@path_argument()
@path_argument("destination", metavar="DEST")
@at_option("Export an earlier state. Default: now.")
@json_option
@pass_target
def export(target: CommandTarget, path: str, destination: str, when: str | None, as_json: bool) -> None:
    """Make DEST a copy of PATH in the volume; / is all of it. Needs no mount, and overwrites nothing."""
    (client, inside), at = target.as_spelled(path), when and resolve_when(when, target.client(path))
    if at is not None:
        remark_if_before_share(target.state(path), client.call(LocatePast(inside, at)))
    copied = client.call(ExportTree(inside, os.path.realpath(destination), at))
    left_out = f"Left out {counted(copied.ignored, 'ignored path')}, which only the mount has; copy from there."
    report_copy("Exported", copied, left_out if copied.ignored else "", as_json)


def report_copy(verb: str, copied: Copied, details: str, as_json: bool) -> None:
    if as_json:
        say_json(copied)
    for skipped in copied.skipped:
        remark(f"Not copied in full: {skipped.path} ({skipped.reason}).")
    remark(f"{verb} {counted(copied.entries, 'entry', 'entries')}, {counted(copied.bytes, 'byte')}.")
    if details:
        remark(details)
    if copied.skipped:
        sys.exit(1)
