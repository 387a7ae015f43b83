"""fsck, gc, retention, resume-voting."""

import sys

import click

from oceanfs.api.results import Collected, FsckReport
from oceanfs.ctl.output import counted, json_option, remark, say, say_json
from oceanfs.ctl.target import Target, pass_target
from oceanfs.errors import OceanError


@click.command()
@click.option("--repair", is_flag=True, help="Fetch what is damaged from other devices.")
@json_option
@pass_target
def fsck(target: Target, repair: bool, as_json: bool) -> None:
    """Read back all that this device stores, and name what is damaged. The mount can stay in use."""
    report = target.client().fsck(repair=repair)
    if as_json:
        say_json(report)
    else:
        _say_findings(report)
    if report.repaired_blocks:
        remark(f"Repaired {counted(report.repaired_blocks, 'block')}.")
    if report.clean:
        remark("No damage.")
    elif not report.damaged_blocks:
        raise OceanError("The volume's records disagree with each other; export your files, and report this as a bug.")
    else:
        advice = "run `oceanfs-ctl fsck --repair`"
        if repair:
            advice = "connect every device and repeat, or else replace the files or `export --at` a sound version"
        raise OceanError(f"Found {counted(report.damaged_blocks, 'damaged or missing block')}; {advice}.")


@click.command()
@click.option("--force", is_flag=True, help="Do not wait for absent writers. One that had not caught up may be stuck.")
@json_option
@pass_target
def gc(target: Target, force: bool, as_json: bool) -> None:
    """Give back the disk space that no kept version needs, on this device."""
    collected = target.client().gc(force=force)
    if as_json:
        say_json(collected)
    _remark_on(collected)


@click.command()
@click.option("--drop-history", is_flag=True, help="Keep only the present and the named snapshots, on every device.")
@click.option("--yes", is_flag=True, help="Do not ask first.")
@json_option
@pass_target
def retention(target: Target, drop_history: bool, yes: bool, as_json: bool) -> None:
    """Show which versions are kept: all of them, until history is dropped."""
    client = target.client()
    kept = client.retention()
    if drop_history:
        remark(f"Versions {kept.oldest} to {kept.newest} will go for good, on every device.")
        remark("The present and the named snapshots stay.")
        if not yes and not sys.stdin.isatty():
            raise OceanError("Nothing was dropped; add --yes to go ahead.")
        if not yes:
            click.confirm("Drop them?", abort=True, err=True)
        kept = client.drop_history()
        _remark_on(client.gc())
    if as_json:
        say_json(kept)
    else:
        say(f"Every version from {kept.oldest} on is kept. The newest is {kept.newest}.")


@click.command("resume-voting")
@pass_target
def resume_voting(target: Target) -> None:
    """Let a restored or moved device vote again without waiting for absent members.

    Use it when this state is the device's newest, or the absent members are gone for good. A member that knows of a
    vote which this device has forgotten may otherwise end up on another history, and have to join anew.
    """
    remark("This device votes again." if target.client().resume_voting() else "This device was not abstaining.")


def _say_findings(report: FsckReport) -> None:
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


def _remark_on(collected: Collected) -> None:
    remark(f"Freed {counted(collected.freed_bytes, 'byte')}.")
    if collected.held_back_by:
        names = ", ".join(collected.held_back_by)
        remark(
            f"Dropped history stays on this disk until {names} has caught up; `oceanfs-ctl gc --force` does not wait."
        )


COMMANDS = (fsck, gc, retention, resume_voting)
