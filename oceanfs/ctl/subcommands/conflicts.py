import click

from oceanfs.api.call import ControlClient
from oceanfs.api.files import ListConflicts, ListMergedFiles
from oceanfs.api.status import GetStatus
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, remark, say, say_json, shell_word, short_time
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("conflicts", "conflicts --json", "conflicts --merged"))
@click.option("--merged", is_flag=True, help="List instead the text files that were lately merged by themselves.")
@json_option
@pass_target
def conflicts(target: CommandTarget, merged: bool, as_json: bool) -> None:
    """List the places where changes clashed, and both were kept."""
    if merged:
        _list_merged(target.client(), as_json)
        return
    found = target.client().call(ListConflicts())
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
