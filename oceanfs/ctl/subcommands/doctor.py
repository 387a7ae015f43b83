import sys
from collections.abc import Iterator

import click

from oceanfs.api.wording import counted
from oceanfs.ctl.checkup.finding import Finding
from oceanfs.ctl.output import json_option, say, say_json, say_table
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory


@click.command()
@json_option
@pass_target
def doctor(target: CommandTarget, as_json: bool) -> None:
    """Check this machine and this device, and say what to do about each finding.

    It tries a mount and a small store in scratch directories. It checks SELinux and AppArmor, permissions, disk space,
    the clock, the service and lingering, who is in reach and by which way, the router, and whether losing any one
    device would stop commits, or any one disk lose data. It starts no daemon, leaves nothing behind, and needs no
    volume. The exit code is 1 if there is a problem; warnings leave it 0.

    \b
    Examples:
      oceanfs-ctl doctor
      oceanfs-ctl doctor --json | jq '.findings[] | select(.level != "ok")'
    """
    state = target.state()
    findings = list(_findings(state))
    problems, warnings = (sum(each.level == level for each in findings) for level in ("problem", "warning"))
    if as_json:
        say_json({"state": str(state.path), "problems": problems, "warnings": warnings, "findings": findings})
    else:
        say_table([row for finding in findings for row in _rows(finding)])
        say()
        say(f"{counted(problems, 'problem')}, {counted(warnings, 'warning')}.")
    sys.exit(1 if problems else 0)


def _findings(state: StateDirectory) -> Iterator[Finding]:
    from oceanfs.ctl.checkup import group, machine, running, ways
    from oceanfs.ctl.checkup.facts import DeviceFacts

    facts = DeviceFacts.gather(state)
    for check in (
        *(machine.fuse, machine.confinement, machine.permissions, machine.store, machine.disk, machine.clock),
        *(running.daemon, running.mount, running.service, running.lingering),
        *(group.reachability, ways.ways, ways.router, group.commits, group.data, group.volume),
    ):
        try:
            yield from check(facts)
        except (OceanError, OSError) as error:
            yield Finding.of_error(check.__name__, "problem", error)


def _rows(finding: Finding) -> Iterator[tuple[str, str, str]]:
    yield finding.level.upper() if finding.level == "problem" else finding.level, finding.check, finding.message
    if finding.advice is not None:
        yield "", "", finding.advice
