import os

import click

from oceanfs.api.archive import ArchiveNow, ArchiveStatus, ArchiveTarget, GetArchiveStatus, Offload, SetArchive
from oceanfs.api.wording import counted, in_units
from oceanfs.ctl.options import age, examples, path_argument, timeout_option
from oceanfs.ctl.output import json_option, remark, say, say_json, say_table
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.waiting import waiting
from oceanfs.errors import OceanError


@click.group(epilog=examples("archive set --need 2 /mnt/usb/ocean server s3://bucket/ocean", "archive now"))
def archive() -> None:
    """Erasure-coded copies on directories, buckets and other members."""


@archive.command(
    "set",
    epilog=examples(
        "archive set --need 1 /mnt/usb/ocean", "archive set --need 2 /mnt/usb/ocean server s3://bucket/ocean"
    ),
)
@click.option("--need", metavar="K", type=click.IntRange(1), required=True, help="Any K of the targets suffice.")
@path_argument("targets", nargs=-1, required=True, metavar="TARGET...")
@pass_target
def set_targets(target: CommandTarget, need: int, targets: tuple[str, ...]) -> None:
    """Archive this volume from this device, from now on. Run it again to change the targets or K.

    A TARGET is a member's name, a directory with a / in it, or s3://bucket/prefix. For a bucket the AWS_ variables of
    this command are saved in the state directory, with its proxy and its CA certificates.
    """
    if need > len(targets):
        raise click.UsageError(f"--need {need} takes at least {need} targets.")
    (client := target.client()).call(SetArchive.of(need, targets, os.environ))
    remark(f"Archiving to {counted(len(targets), 'target')}, of which any {need} will do. `archive now` waits for it.")
    first_on = {client.state.stat().st_dev: "this device's state"}
    for directory in (each for each in targets if "/" in each and os.path.isdir(each)):
        if (first := first_on.setdefault(os.stat(directory).st_dev, directory)) != directory:
            remark(f"Warning: {directory} would be lost with {first}, on the same disk. Is its drive mounted?")


@archive.command(epilog=examples("archive now", "archive now --verify --timeout 2h"))
@click.option("--verify", is_flag=True, help="First read back every fragment.")
@timeout_option
@json_option
@pass_target
def now(target: CommandTarget, verify: bool, timeout: float | None, as_json: bool) -> None:
    """Return when the newest version is archived, and lost fragments are rebuilt."""
    client = target.client()
    advice = "What is archived stays so, and the daemon goes on; `oceanfs-ctl archive now` waits for the rest."
    with waiting(client.state, "archive", advice):
        report = client.call(ArchiveNow(verify=verify, timeout_s=timeout))
    _say(report, as_json)
    if not report.recoverable:
        raise OceanError(
            "Part of the archive is on too few targets, and this device cannot rebuild it; bring back the targets that "
            "had it. `oceanfs-ctl fsck` names the files."
        )


@archive.command(epilog=examples("archive status", "archive status --json"))
@json_option
@pass_target
def status(target: CommandTarget, as_json: bool) -> None:
    """Ask the targets, and say which version is archived and how many more of them may be lost."""
    _say(target.client().call(GetArchiveStatus()), as_json)


@archive.command(epilog=examples("archive offload --older-than 30d"))
@click.option("--older-than", metavar="AGE", default="0s", callback=age, help="Only what was written before, as 30d.")
@json_option
@pass_target
def offload(target: CommandTarget, older_than: float, as_json: bool) -> None:
    """Drop this device's copy of file content that the archive holds. Reading it then goes to the archive."""
    client = target.client()
    with waiting(client.state, "offload", "Every file is still readable; run it again to offload the rest."):
        offloaded = client.call(Offload(older_than))
    if as_json:
        say_json(offloaded)
    remark(f"Offloaded {counted(offloaded.blocks, 'block')}, and freed {in_units(offloaded.freed_bytes)}.")


def _say(report: ArchiveStatus, as_json: bool) -> None:
    if as_json:
        say_json(report)
    elif report.need is None:
        say("This device has no archive. `oceanfs-ctl archive set --need K TARGET...` begins one.")
    else:
        say(_summary(report))
        say_table([(each.name, in_units(each.bytes), _state_of(each)) for each in report.targets], indent="  ")
        for each in report.shared:
            which = "the newest" if each.version == each.newest else f"of {each.newest}"
            extent = (
                "is not archived yet"
                if each.version is None
                else f"is archived up to its version {each.version}, {which}"
            )
            say(f"The shared directory {each.name!r} {extent}.")
        if lacking := report.lacking_blocks:
            say(f"It lacks {counted(lacking, 'block')} that this device has lost; see `oceanfs-ctl fsck`.")
        for warning in report.warnings:
            say(warning)
    for other in () if as_json else report.others:
        extent = "nothing yet" if other.version is None else f"up to version {other.version}"
        say(f"{other.device} has archived {extent}, on any {other.need} of: {', '.join(other.targets)}")


def _summary(report: ArchiveStatus) -> str:
    if report.version is None:
        return "Nothing is archived yet."
    which = "the newest" if report.version == report.newest else f"of {report.newest}"
    if not report.recoverable:
        safety = "It cannot be recovered from the targets that answer."
    elif report.can_lose:
        safety = f"Any {'one more target' if report.can_lose == 1 else f'{report.can_lose} more targets'} may be lost."
    else:
        safety = "No more targets may be lost."
    return f"Archived up to version {report.version}, {which}. {safety}"


def _state_of(target: ArchiveTarget) -> str:
    return target.problem or ("is being left" if target.leaving else "complete" if target.complete else "catching up")
