"""The `import` command."""

import os

import click

from oceanfs.api.files import Imported, ImportTree
from oceanfs.ctl import suggestions
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, remark, say
from oceanfs.ctl.subcommands.export import report_copy
from oceanfs.ctl.target import CommandTarget, pass_target

_OUTCOMES = {
    "added": "added",
    "ignored": "ignored, so on this device only",
    "narrowed": "there already, with other permissions or another owner; the stricter stay",
    "merged": "merged with the repository that was there",
    "diverged": "merged with the repository that was there; `oceanfs-ctl conflicts` says what is left to settle",
    "replaced": "replaced",
    "newer": "the imported one is newer; the other is in ",
    "older": "the one that was there keeps the name; the imported one is in ",
}


@click.command("import", epilog=examples("import ~/Documents documents"))
@click.argument("source", metavar="DIR", shell_complete=suggestions.files)
@click.argument("path", required=False, shell_complete=suggestions.files)
@click.option("--overwrite", is_flag=True, help="Replace what has the same name. Shared files stay in history.")
@click.option("--dry-run", is_flag=True, help="List what would happen, and change nothing.")
@json_option
@pass_target
def import_(
    target: CommandTarget, source: str, path: str | None, overwrite: bool, dry_run: bool, as_json: bool
) -> None:
    """Copy what is in DIR into the volume, at PATH or else at its root. Needs no mount.

    Links, holes, times, owners and xattrs are kept. Ignored paths stay on this device. Where a different file is
    already there, the newer keeps the name and the other becomes a conflict copy.
    """
    is_directory = os.path.isdir(source)
    if not is_directory:
        os.stat(source)
    inside = target.in_volume(path) if path is not None else "" if is_directory else os.path.basename(source)
    imported = target.client(path).call(
        ImportTree(os.path.realpath(source), inside, overwrite=overwrite, dry_run=dry_run)
    )
    if not as_json:
        remark_on_outcomes(imported, is_dry_run=dry_run)
    report_copy("Would import" if dry_run else "Imported", imported, outcome_counts(imported), as_json)


def remark_on_outcomes(imported: Imported, *, is_dry_run: bool = False) -> None:
    for each in imported.outcomes:
        if is_dry_run or each.action not in ("added", "ignored", "replaced"):
            (say if is_dry_run else remark)(f"{each.path or '/'}: {_OUTCOMES[each.action]}{each.copy or ''}")


def outcome_counts(imported: Imported) -> str:
    counts = {
        "already there": imported.unchanged,
        "replaced": imported.replaced,
        "in conflict": imported.conflicts,
        "ignored, and so on this device only": imported.ignored,
    }
    details = "; ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    return details and f"Of those: {details}."
