import sys

import click

from oceanfs.api.membership import MAX_KEY_FILE_BYTES, ListRecoveryRisks, Recover
from oceanfs.api.progress import TaskProgress
from oceanfs.api.wording import counted
from oceanfs.ctl import suggestions
from oceanfs.ctl.options import examples, listen_option, name_option, path_argument
from oceanfs.ctl.output import remark
from oceanfs.ctl.target import CommandTarget, pass_target
from oceanfs.ctl.waiting import ProgressDisplay, interruptible, polled, waiting
from oceanfs.errors import OceanError
from oceanfs.statedir.launch import ensure_running


@click.command(
    epilog=examples(
        "# on a surviving admin",
        "recover",
        "# on any other surviving device",
        "recover --key /mnt/usb/ocean.key",
        "# on a new machine, from the archive",
        "recover --key /mnt/usb/ocean.key /mnt/usb/ocean s3://bucket/ocean",
    )
)
@click.option(
    "--key",
    "key_file",
    metavar="FILE",
    help="From `oceanfs-ctl key export`, or - for stdin. An admin needs none.",
    shell_complete=suggestions.files,
)
@click.option("--force", is_flag=True, help="Even with a majority in reach, or with files that are not all here.")
@click.option("--yes", is_flag=True, help="Do not ask first.")
@name_option
@listen_option
@path_argument("targets", nargs=-1, metavar="[TARGET...]")
@pass_target
def recover(
    target: CommandTarget,
    key_file: str | None,
    force: bool,
    yes: bool,
    name: str | None,
    listen: str | None,
    targets: tuple[str, ...],
) -> None:
    """Take over a volume whose majority or only admin is gone for good, or whose commits are halted.

    Run it on one surviving device, the one with the newest version.

    With TARGETs, which are directories or s3://bucket/prefix, it rebuilds the volume from its archive into an empty
    state directory.
    """
    if not targets and (name or listen):
        raise click.UsageError("--name and --listen are for recovering from archive targets.")
    saved = None
    if key_file is not None:
        with click.open_file(key_file, "rb") as file:
            saved = file.read(MAX_KEY_FILE_BYTES)
    if targets:
        if saved is None:
            raise click.UsageError("Recovering from archive targets takes --key.")
        _from_archive(target, saved, targets, name, listen, force)
        return
    if not (state := target.state()).has_volume:
        raise OceanError(
            f"There is no volume in {state.path} to take over; run this on a surviving device, or name the archive's "
            "targets to rebuild it here."
        )
    client, key_hex = target.client(), None if saved is None else saved.hex()
    for risk in client.call(ListRecoveryRisks(key_hex, force=force)):
        remark(risk)
    if not (yes or sys.stdin.isatty() or key_hex):
        raise OceanError("The volume was not taken over; add --yes to go ahead.")
    if not yes and sys.stdin.isatty():
        click.confirm("Take the volume over?", abort=True, err=True)
    with waiting(client.state, "takeover", "`oceanfs-ctl log` shows whether it took over; if not, run it again."):
        generation = client.call(Recover(key_hex, force=force))
    remark(f"Began generation {generation}. This device is an admin and the only voter; `members set` adds others.")


def _from_archive(
    target: CommandTarget, saved: bytes, targets: tuple[str, ...], name: str | None, listen: str | None, force: bool
) -> None:
    from oceanfs.ctl.new_folder import set_up_like_the_others
    from oceanfs.runtime.gauge import ProgressGauge
    from oceanfs.statedir import archive_recovery as resurrection

    state, gauge = target.for_new_volume(), ProgressGauge()

    def progress() -> TaskProgress:
        stage = gauge.stage
        return TaskProgress(stage.title, stage.unit, stage.done, stage.total)

    def advice() -> str:
        if state.has_volume:
            return "The volume is recovered; `oceanfs-ctl mount DIR` shows it."
        return f"What has been read is kept in {state.path}; run the same command again to go on."

    with interruptible(advice), ProgressDisplay(polled(progress)):
        done = resurrection.recover(state, saved, targets, name, listen, force=force, gauge=gauge)
        set_up_like_the_others(state)
        gauge.begin("Starting the daemon")
        ensure_running(state)
    remark(f"Recovered version {done.version}, and began generation {done.generation}.")
    for path, each in (("", done), *done.shared):
        if path:
            remark(f"Recovered the shared directory {path!r} at its version {each.version}. Its guests stay members.")
        if each.version < each.newest:
            remark(
                f"The archive went up to version {each.newest}, but these targets have too little of the later ones."
            )
        if each.lost_blocks:
            remark(f"{counted(each.lost_blocks, 'block')} could not be had; `oceanfs-ctl fsck` names the files.")
    for sentence in done.left_out:
        remark(sentence)
    remark(f"This device, {done.device}, is an admin and the only voter. It archives nothing until `archive set`.")
    remark("Lost devices remain members; `oceanfs-ctl revoke` shuts them out. Next: oceanfs-ctl mount DIR")
