import sys

import click

from oceanfs.api.call import stream
from oceanfs.api.search import FindNames, FoundPath
from oceanfs.api.steps import run_blocking
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, remark, say, say_json, short_time
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("find beach", "find tax 2025 --deleted", "find '*.pdf'", "find trip/img"))
@click.argument("words", nargs=-1, required=True)
@click.option("--deleted", is_flag=True, help="Only what was deleted.")
@click.option("-n", "--limit", metavar="COUNT", type=click.IntRange(1, sys.maxsize), help="Stop after COUNT.")
@json_option
@pass_target
def find(target: CommandTarget, words: tuple[str, ...], deleted: bool, limit: int | None, as_json: bool) -> None:
    """Find names, in the present and in all the kept history.

    A name matches if it has all the WORDS, in any case or Unicode form, or if it matches them as a glob. What comes
    before a slash must be in its directory's path. Paths are from the volume's root.
    """
    found: list[FoundPath] = []

    def take(batch: tuple[FoundPath, ...], _: object) -> None:
        found.extend(batch)
        for each in () if as_json else batch:
            say(_line(each))
        sys.stdout.flush()

    text = " ".join(words)
    coverage = run_blocking(stream(target.client().state, FindNames(text, deleted, None, limit), take))
    if as_json:
        say_json(found)
    coverage.require_all()
    if not (found or as_json):
        remark(f"No {'deleted ' * deleted}name matches {text!r}, now or in any kept version.")


def _line(found: FoundPath) -> str:
    path = found.path + "/" * (found.kind == "directory")
    if (removal := found.removal) is None:
        return path
    fate = f"renamed to {name}" if (name := removal.moved_to or removal.went_to) else "deleted"
    who = (" or " if removal.by.uncertain else " and ").join(removal.by.devices)
    since, reuse = ", and deleted since" * bool(removal.went_to), "; another file has the name now" * removal.is_reused
    last = f"at {found.when}" if found.version is None else f"in version {found.version}"
    return f"{path}  ({fate} {short_time(removal.time)} by {who}{since}; last {last}{reuse})"
