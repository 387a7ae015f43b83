from dataclasses import replace

import click

from oceanfs.api.files import Conflict, ConflictDetails, DescribeConflicts, ListConflicts, ListMergedFiles
from oceanfs.api.status import GetStatus
from oceanfs.ctl.nested_folders import FolderPart, parts_of
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import json_option, remark, say, say_json, shell_word, short_time
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("conflicts", "conflicts ~/Ocean/report.txt", "conflicts --merged"))
@path_argument(required=False)
@click.option("--merged", is_flag=True, help="List instead the text files that were lately merged by themselves.")
@json_option
@pass_target
def conflicts(target: CommandTarget, path: str | None, merged: bool, as_json: bool) -> None:
    """List the places where changes clashed, and both were kept.

    With PATH, describe those at or below it: who made each side and when, and what `resolve` can keep.
    """
    if merged and path is not None:
        raise click.UsageError("--merged takes no PATH.")
    parts = parts_of(target.client(path), target.in_volume(path))
    if merged:
        _list_merged(parts, as_json)
    elif path is not None:
        _describe(_details(parts), as_json)
    elif as_json:
        say_json(_conflicts(parts))
    elif found := _conflicts(parts):
        for conflict in found:
            say(f"{conflict.path}: {_summary(conflict)}")
    else:
        remark("There are no conflicts.")


def _conflicts(parts: list[FolderPart]) -> list[Conflict]:
    found = ((part, each) for part in parts for each in part.client.call(ListConflicts()))
    return [_placed(part, each) for part, each in found if not part.hides(each.path)]


def _details(parts: list[FolderPart]) -> tuple[ConflictDetails, ...]:
    """A part is asked only if it has conflicts, since it fails if it has none. With none at all, the first says so."""
    asked = parts[:1]
    if len(parts) > 1:
        asked = [
            part for part in parts if any(map(part.has, (each.path for each in part.client.call(ListConflicts()))))
        ]
    found = []
    for part in asked or parts[:1]:
        for each in part.client.call(DescribeConflicts(part.path)):
            if not part.hides(each.conflict.path):
                sides = (
                    side if side.act == "committed" else replace(side, path=part.outer_or_none(side.path))
                    for side in each.sides
                )
                found.append(replace(each, conflict=_placed(part, each.conflict), sides=tuple(sides)))
    return tuple(found)


def _placed(part: FolderPart, conflict: Conflict) -> Conflict:
    copy, other_path = part.outer_or_none(conflict.copy), part.outer_or_none(conflict.other_path)
    return replace(conflict, path=part.outer(conflict.path), copy=copy, other_path=other_path)


def _summary(conflict: Conflict) -> str:
    if conflict.ignored:
        return f"kept, though {conflict.device} moved it to an ignored path; delete it if unwanted"
    if conflict.other_path is not None:
        return f"renamed on two devices; {conflict.device}'s name for it was {conflict.other_path}"
    if conflict.summary is not None:
        return f"{conflict.summary}. To settle it, run there: {conflict.command}"
    if conflict.copy is None:
        return "kept, though one device deleted it or its directory while another changed it"
    if conflict.incomplete:
        return f"incomplete; what {conflict.device} had of it is in {conflict.copy}, the rest zeros"
    return f"{conflict.device}'s side is in {conflict.copy}"


_ACTS = {
    "changed": "wrote {}",
    "committed": "committed on {}",
    "renamed": "renamed it to {}",
    "deleted": "deleted it",
    "ignored": "moved it to an ignored path",
}


def _describe(found: tuple[ConflictDetails, ...], as_json: bool) -> None:
    if as_json:
        say_json(found)
        return
    for details in found:
        say(f"{details.conflict.path}: {_summary(details.conflict)}")
        for side in details.sides:
            act = _ACTS[side.act].format(side.path)
            when = (
                ""
                if side.time is None
                else f", {'by ' * (side.act not in ('changed', 'committed'))}{short_time(side.time)}"
            )
            say(f"  {side.keep:8}  {side.device or 'a device'} {act}{when}")
        say(f"  `resolve` can --keep: {', '.join(details.choices)}")


def _list_merged(parts: list[FolderPart], as_json: bool) -> None:
    found = [
        (part, each) for part in parts for each in part.client.call(ListMergedFiles()) if not part.hides(each.path)
    ]
    if as_json:
        say_json([replace(merge, path=part.outer(merge.path)) for part, merge in found])
        return
    mountpoint = parts[0].client.call(GetStatus()).mountpoint
    for part, merge in found:
        others = " and ".join(merge.other_devices) or "another device"
        path = part.outer(merge.path)
        say(f"{path}: merged by {merge.how}, from {others} and {merge.device}, {short_time(merge.time)}")
        if merge.ours is None or merge.theirs is None or merge.result is None:
            say("  It was too large for its sides to be kept.")
            continue
        for who, side in ((others, merge.ours), (merge.device, merge.theirs)):
            past = f"{mountpoint or '.'}/{part.outer('.snapshots')}"
            files = (f"{past}/{when}/{merge.path}" for when in (side, merge.result))
            say(f"  {who}'s side, against the result: diff {' '.join(map(shell_word, files))}")
    if not found:
        remark("Nothing was merged lately.")
    elif mountpoint is None:
        remark("Nothing is mounted. Run those commands in a mount, or get a side with `export PATH DEST --at WHEN`.")
