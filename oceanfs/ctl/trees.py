"""import, export, conflicts, resolve."""

import os
import sys

import click

from oceanfs.api.client import Client
from oceanfs.api.results import Copied
from oceanfs.ctl import suggestions
from oceanfs.ctl.output import counted, json_option, remark, say, say_json, shell_word, short_time
from oceanfs.ctl.target import Target, pass_target
from oceanfs.ctl.whens import WHEN_HELP, meant_by
from oceanfs.errors import OceanError

_OUTCOMES = {
    "added": "added",
    "ignored": "ignored, so on this device only",
    "replaced": "replaced",
    "newer": "the imported one is newer; the other is in ",
    "older": "the imported one is not newer, and is in ",
}


@click.command("import")
@click.argument("source", metavar="DIR", shell_complete=suggestions.files)
@click.argument("path", required=False, shell_complete=suggestions.files)
@click.option("--overwrite", is_flag=True, help="Replace what has the same name. Shared files stay in history.")
@click.option("--dry-run", is_flag=True, help="List what would happen, and change nothing.")
@json_option
@pass_target
def import_(target: Target, source: str, path: str | None, overwrite: bool, dry_run: bool, as_json: bool) -> None:
    """Copy what is in DIR into the volume, at PATH or else at its root. Needs no mount.

    Links, holes, times, owners and xattrs are kept. Ignored paths stay on this device. Where a different file is
    already there, the newer keeps the name and the other becomes a conflict copy.
    """
    is_directory = os.path.isdir(source)
    if not is_directory:
        os.stat(source)
    inside = target.in_volume(path) if path is not None else "" if is_directory else os.path.basename(source)
    imported = target.client(path).import_tree(source, inside, overwrite=overwrite, dry_run=dry_run)
    for each in () if as_json else imported.outcomes:
        if dry_run or each.copy is not None:
            (say if dry_run else remark)(f"{each.path}: {_OUTCOMES[each.action]}{each.copy or ''}")
    counts = {
        "already there": imported.unchanged,
        "replaced": imported.replaced,
        "in conflict": imported.conflicts,
        "ignored, and so on this device only": imported.ignored,
    }
    details = "; ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    _report("Would import" if dry_run else "Imported", imported, details and f"Of those: {details}.", as_json)


@click.command(epilog=WHEN_HELP)
@click.argument("path", shell_complete=suggestions.files)
@click.argument("destination", metavar="DEST", shell_complete=suggestions.files)
@click.option(
    "--at", "when", metavar="WHEN", help="Export an earlier state. Default: now.", shell_complete=suggestions.snapshots
)
@json_option
@pass_target
def export(target: Target, path: str, destination: str, when: str | None, as_json: bool) -> None:
    """Make DEST a copy of PATH in the volume; / is all of it. Needs no mount, and overwrites nothing."""
    client = target.client(path)
    copied = client.export_tree(target.in_volume(path), destination, when and meant_by(when, client))
    left_out = f"Left out {counted(copied.ignored, 'ignored path')}, which only the mount has; copy from there."
    _report("Exported", copied, left_out if copied.ignored else "", as_json)


@click.command()
@click.option("--merged", is_flag=True, help="List instead the text files that were lately merged by themselves.")
@json_option
@pass_target
def conflicts(target: Target, merged: bool, as_json: bool) -> None:
    """List the places where changes clashed, and both were kept."""
    if merged:
        _list_merged(target.client(), as_json)
        return
    found = target.client().conflicts()
    if as_json:
        say_json(found)
        return
    for conflict in found:
        if conflict.ignored:
            say(f"{conflict.path}: kept, though {conflict.device} moved it to an ignored path; delete it if unwanted")
        elif conflict.other_path is not None:
            say(f"{conflict.path}: renamed on two devices; {conflict.device}'s name for it was {conflict.other_path}")
        elif conflict.summary is not None:
            say(f"{conflict.path}: {conflict.summary}. To settle it, run there: {conflict.command}")
        elif conflict.copy is None:
            say(f"{conflict.path}: kept, though one device deleted it or its directory while another changed it")
        elif conflict.incomplete:
            say(f"{conflict.path}: incomplete; what {conflict.device} had of it is in {conflict.copy}, the rest zeros")
        else:
            say(f"{conflict.path}: {conflict.device}'s side is in {conflict.copy}")
    if not found:
        remark("There are no conflicts.")


@click.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, shell_complete=suggestions.files)
@click.option("--keep", type=click.Choice(["original", "copy"]), required=True, help="The other stays in history.")
@pass_target
def resolve(target: Target, paths: tuple[str, ...], keep: str) -> None:
    """Settle the conflict at each PATH. Deleting or renaming the copy does so too.

    A directory that is not itself in conflict stands for all the conflicts below it. If one of them cannot be
    settled, none is.
    """
    state = target.state(paths[0]).path
    for path in paths:
        if target.state(path).path != state:
            raise OceanError(f"{paths[0]!r} and {path!r} are in different folders; resolve one folder at a time.")
    inside = [target.in_volume(path, to_replace=os.path.normpath(path) == ".") for path in paths]
    count = target.client(paths[0]).resolve(*inside, keep_copy=keep == "copy")
    remark(f"Kept the {keep}." if count == 1 else f"Kept the {keep} in {counted(count, 'conflict')}.")


def _list_merged(client: Client, as_json: bool) -> None:
    found = client.merged_files()
    if as_json:
        say_json(found)
        return
    mountpoint = client.status().mountpoint
    for merge in found:
        others = " and ".join(merge.other_devices) or "another device"
        say(f"{merge.path}: merged by {merge.how}, from {others} and {merge.device}, {short_time(merge.time)}")
        if merge.ours is None or merge.theirs is None or merge.result is None:
            say("  It was too large for its sides to be kept.")
            continue
        for who, side in ((others, merge.ours), (merge.device, merge.theirs)):
            files = (f"{mountpoint or '.'}/.snapshots/{when}/{merge.path}" for when in (side, merge.result))
            say(f"  {who}'s side, against the result: diff {' '.join(map(shell_word, files))}")
    if not found:
        remark("Nothing was merged lately.")
    elif mountpoint is None:
        remark("Nothing is mounted. Run those commands in a mount, or get a side with `export PATH DEST --at WHEN`.")


def _report(verb: str, copied: Copied, details: str, as_json: bool) -> None:
    if as_json:
        say_json(copied)
    for skipped in copied.skipped:
        remark(f"Not copied in full: {skipped.path} ({skipped.reason}).")
    remark(f"{verb} {counted(copied.entries, 'entry', 'entries')}, {counted(copied.bytes, 'byte')}.")
    if details:
        remark(details)
    if copied.skipped:
        sys.exit(1)


COMMANDS = (import_, export, conflicts, resolve)
