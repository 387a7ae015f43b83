"""Which device a command is for, and what a path means to it."""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from oceanfs.api.call import ControlClient
from oceanfs.api.mount_table import default_state, mount_holding, volume_path, working_directory
from oceanfs.ctl.output import remark
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory

if TYPE_CHECKING:
    from oceanfs.statedir.settings import SettingsFile


class CommandTarget:
    """Finds the device that a command is for: by --state, else by the mount that a path is in, else the default."""

    def __init__(self, chosen: Path | None) -> None:
        self.chosen = None if chosen is None else chosen.expanduser().resolve()
        """The directory that --state names."""

    def state(self, path: str | None = None) -> StateDirectory:
        if self.chosen is not None:
            return StateDirectory(self.chosen)
        held = (mount_holding(path) if path is not None else None) or mount_holding(".")
        return StateDirectory(default_state() if held is None else held[0].state)

    def volume(self, path: str | None = None) -> StateDirectory:
        """Returns the state directory, and refuses one that has no volume."""
        (state := self.state(path)).require_volume()
        return state

    def settings(self, path: str | None = None) -> "SettingsFile":
        from oceanfs.statedir.settings import SettingsFile

        return SettingsFile(self.state(path).settings_file)

    def client(self, path: str | None = None) -> ControlClient:
        """Returns a client for the device, having started its daemon if need be."""
        state = self.volume(path)
        if not (client := ControlClient(state.path)).is_running():
            from oceanfs.statedir.launch import ensure_running

            if ensure_running(state):
                remark(f"Started the daemon for {state.path}.")
        return client

    def in_volume(self, path: str | None, *, to_replace: bool = False) -> str:
        """Turns a path that a user gave into one from the volume's root.

        A path that leads into the mount is taken as it is on this machine. Any other is from the root already. One that
        plainly means some other place is refused, and with `to_replace` so is one that might. None is the root.
        """
        if path is None:
            return ""
        if to_replace and not path:
            raise OceanError("The path is empty; name a file or a directory, or / for the whole volume.")
        held, first_step = mount_holding(path), path.split("/")[0]
        if held is not None and held[0].state == self.state(path).path:
            return held[1]
        if held is not None and first_step in ("", ".", ".."):
            raise OceanError(f"{path!r} is in the mount of {held[0].state}; leave out --state, or give that one.")
        if held is None and (below := self._below_last_mount(path)) is not None:
            return below
        if first_step and working_directory() is None:
            raise OceanError("The working directory is no longer mounted; change to it again, or to another.")
        if os.path.normpath(path).split("/")[0] == ".." or (to_replace and first_step == "."):
            raise OceanError(f"{path!r} is not in a mount; give a path that is, or one from the volume's root, /.")
        return volume_path(path)

    def _below_last_mount(self, path: str) -> str | None:
        from oceanfs.statedir.mountpoint import own_mountpoint

        with suppress(OSError, ValueError):
            if os.path.isabs(path) and (own := own_mountpoint(self.state(path))):
                return volume_path(str(Path(os.path.realpath(path)).relative_to(own.path)))
        return None


pass_target = click.make_pass_decorator(CommandTarget)
