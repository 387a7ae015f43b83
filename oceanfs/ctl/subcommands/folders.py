"""The `folders` command."""

from pathlib import Path

import click

from oceanfs.api.mount_table import mounts, working_directory
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, remark, say_json, say_table
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.statedir.folder_list import FolderReport, list_folders, report_on


@click.command(epilog=examples("folders", "folders --json", "--folder Work status"))
@click.option("--unshared", is_flag=True, help="Also those that keep the history of a directory that was shared.")
@json_option
@pass_target
def folders(target: CommandTarget, unshared: bool, as_json: bool) -> None:
    """List your folders on this machine, and whether each is safe.

    It starts no daemon. `--folder NAME`, before any command, aims that command at one of them.
    """
    reports = report_on(list_folders([target.chosen] if target.chosen else _around_the_shell(), with_unshared=unshared))
    if as_json:
        say_json(reports)
    elif reports:
        say_table([("FOLDER", "PLACE", "VERDICT"), *map(_row, reports)])
    else:
        remark(
            "There is no folder yet; make one with `oceanfs-ctl mount DIR`, or join one with `oceanfs-ctl join TOKEN`."
        )


def _around_the_shell() -> list[Path]:
    """Goes by the mount table alone, since a look at the directory would hang if its daemon does."""
    here = Path(working_directory() or "/")
    return [each.state for each in mounts() if here.is_relative_to(each.mountpoint)]


def _row(report: FolderReport) -> tuple[str, str, str]:
    title = report.verdict.title
    is_plain = report.safe or report.verdict.kind in ("stopped", "silent", "unknown")
    verdict = title if is_plain else f"Not safe: {title[0].lower()}{title[1:]}"
    return report.name, report.mountpoint or "not mounted", verdict
