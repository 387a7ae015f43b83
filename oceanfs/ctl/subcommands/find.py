import sys
from dataclasses import replace
from functools import partial

import click

from oceanfs.api.call import stream
from oceanfs.api.nested_history import GetVguid
from oceanfs.api.search import FindNames, FoundPath
from oceanfs.api.steps import run_blocking
from oceanfs.ctl.nested_folders import FolderPart, parts_of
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
    text, seen = " ".join(words), set[str]()

    def take(part: FolderPart, batch: tuple[FoundPath, ...], _: object) -> None:
        """A parent's record of a shared directory counts only for what was deleted before the share."""
        for each in batch:
            is_superseded = part.hides(each.path) and (not each.deleted or part.outer(each.path) in seen)
            if is_superseded or (limit is not None and len(found) >= limit):
                continue
            if each.deleted or not deleted:
                found.append(placed := _placed(part, each))
                if not as_json:
                    say(_line(placed))
            if part.root:
                seen.add(part.outer(each.path))
        sys.stdout.flush()

    coverages = []
    for part in reversed(parts_of(target.client())):
        is_alone = not (part.root or part.shared)
        request = FindNames(_words_for(part, text), deleted and not part.root, None, limit if is_alone else None)
        coverages.append(run_blocking(stream(part.client.state, request, partial(take, part))))
    if as_json:
        say_json(found)
    for coverage in coverages:
        coverage.require_all()
    if not (found or as_json):
        remark(f"No {'deleted ' * deleted}name matches {text!r}, now or in any kept version.")


def _words_for(part: FolderPart, text: str) -> str:
    """Takes off what comes before the last slash, as far as the path to a nested folder supplies it."""
    directory, slash, name = text.strip().rstrip("/").rpartition("/")
    root = f"/{part.root}".casefold()
    if not (part.root and slash):
        return text
    if directory.casefold() in root:
        return name
    cuts = (
        at for at, character in enumerate(directory) if character == "/" and root.endswith(directory[:at].casefold())
    )
    return next((f"{directory[at:]}/{name}" for at in cuts if at), text)


def _placed(part: FolderPart, found: FoundPath) -> FoundPath:
    """A nested folder's version numbers mean nothing in its parent, so they are left out."""
    if not part.root:
        return found
    if (removal := found.removal) is not None:
        moved_to, went_to = part.outer_or_none(removal.moved_to), part.outer_or_none(removal.went_to)
        removal = replace(removal, place=part.outer(removal.place), moved_to=moved_to, went_to=went_to)
    when = found.when
    if found.deleted and found.version is not None:
        when = part.client.call(GetVguid(found.version))[:12]
    return replace(found, path=part.outer(found.path), version=None, when=when, removal=removal)


def _line(found: FoundPath) -> str:
    path = found.path + "/" * (found.kind == "directory")
    if (removal := found.removal) is None:
        return path
    fate = f"renamed to {name}" if (name := removal.moved_to or removal.went_to) else "deleted"
    who = (" or " if removal.by.uncertain else " and ").join(removal.by.devices)
    since, reuse = ", and deleted since" * bool(removal.went_to), "; another file has the name now" * removal.is_reused
    last = f"at {found.when}" if found.version is None else f"in version {found.version}"
    return f"{path}  ({fate} {short_time(removal.time)} by {who}{since}; last {last}{reuse})"
