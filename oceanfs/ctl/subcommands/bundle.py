import os
from pathlib import Path

import click

from oceanfs.api.bundles import ApplyBundle, BundleApplied, BundleMade, CreateBundle
from oceanfs.api.nesting import ListNested
from oceanfs.api.wording import counted, in_units
from oceanfs.ctl import suggestions
from oceanfs.ctl.options import examples, path_argument
from oceanfs.ctl.output import json_option, remark, say_json
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.errors import OceanError


@click.group(
    epilog=examples(
        "bundle create /mnt/usb/ocean.bundle --for cabin", "# on cabin", "bundle apply /mnt/usb/ocean.bundle"
    )
)
def bundle() -> None:
    """Sync by carrying a file, one way. Works offline, and the file is as unreadable as a storage device's disk."""


@bundle.command(epilog=examples("bundle create /mnt/usb/ocean.bundle --for cabin"))
@path_argument("file")
@click.option(
    "--for",
    "recipient",
    metavar="DEVICE",
    help="Leave out what that device is known to have.",
    shell_complete=suggestions.devices,
)
@json_option
@pass_target
def create(target: CommandTarget, file: str, recipient: str | None, as_json: bool) -> None:
    """Write this device's versions, pending updates and votes to FILE."""
    made = target.client().call(CreateBundle(os.path.realpath(file), recipient))
    if as_json:
        say_json(made)
    remark(f"Wrote {file} ({in_units(made.bytes)}): {_counts(made) or 'nothing that it lacks'}.")
    if shared := [repr(each.name) for each in target.client().call(ListNested()) if not each.is_unshared]:
        remark(f"It leaves out what is done in shared directories, which sync only by network: {', '.join(shared)}.")


@bundle.command(epilog=examples("bundle apply /mnt/usb/ocean.bundle"))
@path_argument("file")
@json_option
@pass_target
def apply(target: CommandTarget, file: str, as_json: bool) -> None:
    """Take whatever is new from FILE."""
    state = target.state()
    if not state.has_volume and state.token_file.exists():
        from oceanfs.ctl.new_folder import set_up_like_the_others
        from oceanfs.statedir import enrolment

        enrolment.join_by_bundle(state, Path(file))
        remark("Joined the volume.")
        set_up_like_the_others(state)
    applied = target.client().call(ApplyBundle(os.path.realpath(file)))
    if as_json:
        say_json(applied)
    next_step = f"oceanfs-ctl bundle create FILE --for {applied.sender}"
    if applied.join == "waiting":
        remark(f"{applied.sender} will be a member once a majority of voters has heard of it. Then: {next_step}")
    elif applied.join is not None:
        remark(f"{applied.sender} is {'now' if applied.join == 'admitted' else 'already'} a member. Next: {next_step}")
    elif news := _counts(applied):
        remark(f"Took {news} from {applied.sender}.")
    elif not applied.incomplete:
        remark(f"Nothing new: this device already has all that is in this bundle from {applied.sender}.")
    if applied.incomplete:
        raise OceanError(
            "This bundle builds on data that this device lacks; apply one made without --for, on a device that is "
            "not lazy."
        )


def _counts(news: BundleMade | BundleApplied) -> str:
    counts = {"version": news.versions, "pending update": news.updates, "vote": news.votes, "block": news.blocks}
    return ", ".join(counted(number, noun) for noun, number in counts.items() if number)
