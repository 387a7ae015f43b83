import sys
from collections.abc import Iterator

import click

from oceanfs.api.wording import counted
from oceanfs.ctl.checkup.finding import Finding
from oceanfs.ctl.output import json_option, say, say_json, say_table
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command()
@json_option
@pass_target
def doctor(target: CommandTarget, as_json: bool) -> None:
    """Check this machine and your folders, and say what to do about each finding.

    It tries a mount and a small store in scratch directories. It checks SELinux and AppArmor, permissions, disk space,
    the clock, the service and lingering, who is in reach and by which way, the router, and whether losing any one
    device would stop commits, or any one disk lose data. It starts no daemon, leaves nothing behind, and needs no
    volume. The exit code is 1 if there is a problem; warnings leave it 0.

    \b
    Examples:
      oceanfs-ctl doctor
      oceanfs-ctl doctor --json | jq '.findings[] | select(.level != "ok")'
    """
    from oceanfs.ctl.checkup.all_folders import check_folders

    states = target.tops()
    state, findings = states[0], check_folders(states)
    problems, warnings = (sum(each.level == level for each in findings) for level in ("problem", "warning"))
    if as_json:
        say_json({"state": str(state.path), "problems": problems, "warnings": warnings, "findings": findings})
    else:
        is_several = len({each.folder for each in findings} - {None}) > 1
        say_table([row for finding in findings for row in _rows(finding, names_folder=is_several)])
        say()
        say(f"{counted(problems, 'problem')}, {counted(warnings, 'warning')}.")
    sys.exit(1 if problems else 0)


def _rows(finding: Finding, *, names_folder: bool) -> Iterator[tuple[str, ...]]:
    level, folder = finding.level.upper() if finding.level == "problem" else finding.level, finding.folder or ""
    yield level, *[folder] * names_folder, finding.check, finding.message
    if finding.advice is not None:
        yield "", *[""] * names_folder, "", finding.advice
