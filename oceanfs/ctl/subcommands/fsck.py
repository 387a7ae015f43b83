from dataclasses import replace

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.upkeep import Fsck, FsckReport
from oceanfs.api.wording import counted
from oceanfs.ctl.nested_folders import FolderPart, parts_below
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, remark, say, say_json, short_time
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.waiting import waiting
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory


@click.command(epilog=examples("fsck", "fsck --repair"))
@click.option("--repair", is_flag=True, help="Fetch what is damaged from other devices.")
@json_option
@pass_target
def fsck(target: CommandTarget, repair: bool, as_json: bool) -> None:
    """Read back all that this device stores, and name what is damaged. The mount can stay in use."""
    client, advice = target.client(), "What was found or repaired so far is recorded; run it again for a full check."
    with waiting(client.state, "fsck", advice):
        report = client.call(Fsck(repair=repair))
    unchecked = []
    for part in _nested_parts(client):
        if part.client.is_running():
            with waiting(part.client.state, "fsck", advice):
                report = _with_nested(report, part.client.call(Fsck(repair=repair)), part)
        else:
            unchecked.append(part.root)
            report = replace(report, clean=False, faults=(*report.faults, f"{part.root} is shared, and does not run"))
    if as_json:
        say_json(report)
    else:
        _say_findings(report)
    if report.repaired_blocks:
        remark(f"Repaired {counted(report.repaired_blocks, 'block')}.")
    if report.clean and report.records_lost:
        remark("This device has caught up with the others. Any lost change that had reached none of them is gone.")
    elif report.clean:
        remark("No damage.")
    elif unchecked and not report.damaged_blocks:
        raise OceanError(f"The shared directory {unchecked[0]!r} could not be checked; run `oceanfs-ctl doctor`.")
    elif report.records_lost and not report.damaged_blocks:
        advice = "run `oceanfs-ctl fsck --repair`, with the other devices connected"
        if repair:
            advice = "connect another device and repeat, or if there is none, check the files that you saved last"
        raise OceanError(f"Changes that this device had saved may be missing; {advice}.")
    elif not report.damaged_blocks:
        raise OceanError("The volume's records disagree with each other; export your files, and report this as a bug.")
    else:
        advice = "run `oceanfs-ctl fsck --repair`"
        if repair:
            advice = "connect every device and repeat, or else replace the files or `export --at` a sound version"
        raise OceanError(f"Found {counted(report.damaged_blocks, 'damaged or missing block')}; {advice}.")


def _nested_parts(client: ControlClient) -> list[FolderPart]:
    """A nested folder is stored here also if it is shown nowhere, as on a storage device."""
    parts = [FolderPart(client, "", "", ()), *parts_below(client, "")]
    for part in parts:  # which grows
        for state in StateDirectory(part.client.state).nested_states():
            if all(each.client.state != state.path for each in parts):
                parts.append(FolderPart(ControlClient(state.path), part.outer(f"[{state.path.name}]"), "", ()))
    return parts[1:]


def _with_nested(report: FsckReport, nested: FsckReport, part: FolderPart) -> FsckReport:
    """The numbers in `versions` stay the first folder's own."""
    history = [f"{counted(len(nested.versions), 'version')} damaged"] * bool(nested.versions)
    return FsckReport(
        report.clean and nested.clean,
        report.damaged_blocks + nested.damaged_blocks,
        report.repaired_blocks + nested.repaired_blocks,
        (*report.paths, *map(part.outer, nested.paths)),
        (*report.snapshots, *(f"{name} of {part.root}" for name in nested.snapshots)),
        report.versions,
        (*report.faults, *(f"in the shared directory {part.root}: {each}" for each in (*history, *nested.faults))),
        report.records_lost or nested.records_lost,
    )


def _say_findings(report: FsckReport) -> None:
    if report.records_lost:
        say(f"damaged records: some of this device's own, found {short_time(report.records_lost)}")
    for path in report.paths:
        say(f"damaged: {path}")
    for name in report.snapshots:
        say(f"damaged snapshot: {name}")
    if report.versions:
        first, last = report.versions[0], report.versions[-1]
        span = f"version {first}" if first == last else f"{len(report.versions):,} versions, from {first} to {last}"
        say(f"damaged history: {span}")
    for fault in report.faults:
        say(f"fault: {fault}")
