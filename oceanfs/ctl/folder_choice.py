"""Chooses the folder for `mount` and `join` when no option names one. Either may call for a new folder."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.folder_names import free_name, name_key, named_states, state_named
from oceanfs.api.mount_table import default_state
from oceanfs.api.status import GetStatus, Status
from oceanfs.ctl.output import printable, shell_word
from oceanfs.ctl.target import CommandTarget, command_for
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import NESTED_DIGITS, StateDirectory
from oceanfs.statedir.folder_list import ANSWER_S, LocalFolder, list_folders, top_folders
from oceanfs.statedir.launch import ensure_running
from oceanfs.statedir.mountpoint import own_mountpoint
from oceanfs.statedir.volume_mark import marked_volume


def folder_to_mount(target: CommandTarget, mountpoint: Path, flags: Sequence[str]) -> StateDirectory:
    """At a terminal it may offer a new folder. `flags` are the command's options, for the command that it suggests."""
    folders = top_folders()
    if not target.is_for_all_folders(str(mountpoint)) or not folders:
        return target.top() if target.chosen is None else target.state()
    places = {each.state: _place_of(each) for each in folders}
    holders = [each for each in folders if (place := places[each.state]) and mountpoint.is_relative_to(place)]
    if holders := [each for each in holders if each.mountpoint or places[each.state] == mountpoint]:
        return StateDirectory(max(holders, key=lambda each: places[each.state] or Path()).state)

    def command(name: str) -> str:
        return " ".join(["`oceanfs-ctl --folder", shell_word(name), "mount", shell_word(str(mountpoint)), *flags]) + "`"

    new = [each for each in folders if places[each.state] is None]
    new = [each for each in new if (status := _status(each)) is None or status.role != "storage"]
    new = [each for each in new if name_key(each.name) == name_key(mountpoint.name)] or new
    if len(new) > 1:
        names = ", ".join(each.name for each in new)
        raise OceanError(f"The folders {names} have no mountpoint yet; name one, as in {command(new[-1].name)}.")
    mounted = [each for each in folders if each.mountpoint and _status(each) is not None]
    if new or (len(folders) == 1 and not mounted):
        return StateDirectory((new or folders)[0].state)
    name = _free_name(mountpoint.name)
    if mounted:
        fact = f"The folder {mounted[0].name} is already mounted on {str(mounted[0].mountpoint)!r}"
    else:
        fact = f"None of your folders has been mounted on {str(mountpoint)!r}"
    idle = [each for each in folders if each not in mounted and places[each.state]]
    moving = f", or to move {idle[0].name} there, {command(idle[0].name)}" if idle else ""
    if not (sys.stdin.isatty() and sys.stderr.isatty()):
        raise OceanError(f"{fact}; to make another folder, run {command(name)}{moving}.")
    if not click.confirm(printable(f"{fact}. Make another folder, named {name}, on {mountpoint}?"), err=True):
        raise OceanError(f"Nothing was changed; to make it under another name, run {command('NAME')}{moving}.")
    return StateDirectory(state_named(name))


def folder_to_join(target: CommandTarget, volume: bytes, wished_name: str) -> StateDirectory:
    """`wished_name` is another person's text. It only ever leads to a directory that does not exist yet."""
    if target.chosen is not None:
        return target.state()
    default, folders = StateDirectory(default_state()), list_folders()
    for folder in folders:
        if _has(folder, volume) and ((status := _status(folder)) is None or status.member):
            raise OceanError(
                f"This machine has that volume already, as the folder {folder.name}, and need not join again; see "
                f"`{command_for(StateDirectory(folder.state))} status`."
            )
    for state in map(StateDirectory, (default.path, *named_states().values())):
        if not state.has_volume and marked_volume(state) == volume:  # a join that was cut short, whose key may count
            return state
    if not default.has_volume and (not folders or os.environ.get("OCEANFS_STATE")):
        return default
    if os.environ.get("OCEANFS_STATE"):
        raise OceanError(
            f"{default.path}, which OCEANFS_STATE names, already holds a volume; to have both, run `oceanfs-ctl "
            f"--folder {_free_name(wished_name)} join TOKEN`."
        )
    return StateDirectory(state_named(_free_name(wished_name)))


def _free_name(wish: str) -> str:
    return free_name(wish, [*named_states(), *(each.name for each in list_folders())])


def _place_of(folder: LocalFolder) -> Path | None:
    own = own_mountpoint(StateDirectory(folder.state))
    return folder.mountpoint or (None if own is None else own.path)


def _status(folder: LocalFolder) -> Status | None:
    with suppress(OceanError):
        return ControlClient(folder.state).call_within(GetStatus(), ANSWER_S)
    return None


def _has(folder: LocalFolder, volume: bytes) -> bool:
    state = StateDirectory(folder.state)
    if folder.parent is not None:
        return state.path.name == volume.hex()[:NESTED_DIGITS]
    if (marked := marked_volume(state)) is not None:
        return marked == volume
    with suppress(OceanError, OSError):  # An earlier release made it, and only its daemon can say.
        ensure_running(state)
    return (status := _status(folder)) is not None and status.volume == volume.hex()
