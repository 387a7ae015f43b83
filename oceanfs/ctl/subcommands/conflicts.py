import click

from oceanfs.api.call import ControlClient
from oceanfs.api.files import Conflict, ConflictDetails, DescribeConflicts, ListConflicts, ListMergedFiles
from oceanfs.api.status import GetStatus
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
    if merged:
        _list_merged(target.client(), as_json)
    elif path is not None:
        _describe(target.client(path).call(DescribeConflicts(target.in_volume(path))), as_json)
    elif as_json:
        say_json(target.client().call(ListConflicts()))
    elif found := target.client().call(ListConflicts()):
        for conflict in found:
            say(f"{conflict.path}: {_summary(conflict)}")
    else:
        remark("There are no conflicts.")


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


def _list_merged(client: ControlClient, as_json: bool) -> None:
    found = client.call(ListMergedFiles())
    if as_json:
        say_json(found)
        return
    mountpoint = client.call(GetStatus()).mountpoint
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
