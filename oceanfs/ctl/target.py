"""Which folder a command is for, and what a path means to it."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import click

from oceanfs.api.call import FROZEN_AFTER_S, ControlClient
from oceanfs.api.folder_names import DEFAULT_FOLDER, named_states, state_named
from oceanfs.api.mount_table import default_state, mount_holding, volume_path, working_directory
from oceanfs.ctl.output import remark, shell_word
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory, is_folder

if TYPE_CHECKING:
    from oceanfs.statedir.settings import SettingsFile

MAX_SYMLINKS = 40


@dataclass(frozen=True, slots=True)
class Place:
    """A folder, and a path from its root."""

    state: StateDirectory
    path: str


@dataclass(frozen=True, slots=True)
class Location:
    """What a path means: its place in the folder that has it now, and in each that this is nested in."""

    places: tuple[Place, ...]
    """The outermost comes first."""
    spelled_in: Place
    """The one in which the user named it, and so whose version numbers they mean."""

    @property
    def now(self) -> Place:
        return self.places[-1]


class CommandTarget:
    """Finds a command's folder: by --state or --folder, else by where a path or the shell is, else the default.

    A path inside a shared directory leads on to the folder that is nested there.
    """

    def __init__(self, given_state: Path | None, given_name: str | None = None) -> None:
        self._given_state = None if given_state is None else given_state.expanduser().resolve()
        self._given_name = given_name
        self._locations: dict[str | None, Location] = {}

    @cached_property
    def chosen(self) -> Path | None:
        """The state directory that --state or --folder names."""
        if self._given_name is None:
            return self._given_state
        if self._given_state is None and (state := named_states().get(self._given_name)) and is_folder(state):
            return state
        from oceanfs.statedir.folder_list import find_folder

        folder = find_folder(self._given_name, [self._given_state] if self._given_state else [])
        if self._given_state is not None and not (folder and folder.state.is_relative_to(self._given_state)):
            raise OceanError(f"No folder in {self._given_state} is named {self._given_name!r}; leave out --state.")
        return state_named(self._given_name) if folder is None else folder.state

    def top(self, path: str | None = None) -> StateDirectory:
        """Returns the folder whose daemon and mount the command is for. It asks no daemon."""
        if self.chosen is not None:
            return StateDirectory(self.chosen).top
        held = (self._on_this_machine(path) if path is not None else None) or self._on_this_machine(".")
        return (_default() if held is None else held.state).top

    def for_new_volume(self) -> StateDirectory:
        """Returns where to make a volume, which is never a folder that merely stands in for an absent default."""
        return StateDirectory(self.chosen or default_state())

    def is_for_all_folders(self, path: str | None = None) -> bool:
        """Whether nothing singles a folder out: no option, no OCEANFS_STATE, and no mount of one that has no name."""
        if self.chosen is not None:
            return False
        named = named_states()
        return default_state() == named[DEFAULT_FOLDER] and self.top(path).path in named.values()

    def tops(self) -> list[StateDirectory]:
        """Lists the top folders that a command for the whole machine covers, beginning with its own."""
        own = self.top()
        named = filter(is_folder, named_states().values() if self.is_for_all_folders() else ())
        others = [StateDirectory(each) for each in dict.fromkeys(named) if each != own.path]
        return [own, *others] if own.has_volume or not others else others

    def state(self, path: str | None = None) -> StateDirectory:
        return self.locate(path).now.state

    def volume(self, path: str | None = None) -> StateDirectory:
        """Returns the state directory, and refuses one that has no volume."""
        return self.require_volume(self.state(path))

    def require_volume(self, state: StateDirectory) -> StateDirectory:
        if not state.has_volume:
            state.require_no_recovery()
            names = ", ".join(name for name, each in named_states().items() if is_folder(each))
            if names and self._given_name is not None:
                raise OceanError(f"There is no folder named {self._given_name!r}; see `oceanfs-ctl folders`.")
            if names and self.chosen is None:
                raise OceanError(f"There is no default folder; put --folder before the command, with one of {names}.")
        state.require_volume()
        return state

    def settings(self, path: str | None = None) -> "SettingsFile":
        from oceanfs.statedir.settings import SettingsFile

        return SettingsFile(self.state(path).settings_file)

    def client(self, path: str | None = None) -> ControlClient:
        """Returns a client for the folder, having started its daemon if need be."""
        return started(self.volume(path))

    def as_spelled(self, path: str | None) -> tuple[ControlClient, str]:
        """Returns the folder in which the user named a path, and the path from its root, for a request with a WHEN."""
        place = self.locate(path).spelled_in
        return started(self.require_volume(place.state)), place.path

    def in_volume(self, path: str | None, *, to_replace: bool = False) -> str:
        """Turns a path that a user gave into one from the root of its folder.

        A path that leads into the mount is taken as it is on this machine. Any other is from the root already. One that
        plainly means some other place is refused, and with `to_replace` so is one that might. None is the root.
        """
        return self.locate(path, to_replace=to_replace).now.path

    def locate(self, path: str | None, *, to_replace: bool = False) -> Location:
        """Gives the same answer each time, though a shared directory moves while the command runs."""
        if to_replace and path == "":
            raise OceanError("The path is empty; name a file or a directory, or / for the whole volume.")
        if path not in self._locations:
            self._locations[path] = self._implied() if path is None else self._locate(path)
        if to_replace and path and path.split("/")[0] == "." and self._on_this_machine(path) is None:
            raise _not_in_a_mount(path)
        return self._locations[path]

    def _implied(self) -> Location:
        if self.chosen is not None:
            state = StateDirectory(self.chosen)
        elif (held := self._on_this_machine(".")) is not None:
            state = list(_descend(held, may_start=False))[-1].state
        else:
            state = _default()
        return Location((root := Place(state, ""),), root)

    def _locate(self, path: str) -> Location:
        first_step = path.split("/")[0]
        if (held := self._on_this_machine(path)) is not None:
            is_ours = self.chosen is None or StateDirectory(self.chosen).top.path == held.state.path
            places = tuple(_descend(held, may_start=True)) if is_ours else ()
            if self.chosen in (None, *(each.state.path for each in places)):
                _refuse_way_out(path, {each.state.path for each in places})
                return Location(places, places[-1])
            if first_step in ("", ".", ".."):
                option = "--state" if self._given_name is None else "--folder"
                raise OceanError(
                    f"{path!r} is in the mount of {held.state.path}; leave out {option}, or give that one."
                )
        if first_step and working_directory() is None:
            raise OceanError("The working directory is no longer mounted; change to it again, or to another.")
        if os.path.normpath(path).split("/")[0] == "..":
            raise _not_in_a_mount(path)
        places = tuple(_descend(Place(self.state(), volume_path(path)), may_start=True))
        return Location(places, places[0])

    def _on_this_machine(self, path: str) -> Place | None:
        """Finds the top folder that is mounted where a path leads, or was when it was last mounted."""
        if (held := mount_holding(path)) is not None:
            return Place(StateDirectory(held[0].state), held[1])
        first = StateDirectory(self.chosen or default_state()).top.path
        states = [each for each in dict.fromkeys((first, *named_states().values())) if is_folder(each)]
        if (path == "." and states == [first]) or not (os.path.isabs(path) or working_directory()):
            return None
        from oceanfs.statedir.mountpoint import own_mountpoint

        found = []
        for state in map(StateDirectory, states):
            with suppress(OSError, ValueError):
                if (own := own_mountpoint(state)) is not None:
                    found.append(Place(state, volume_path(str(Path(os.path.realpath(path)).relative_to(own.path)))))
        return min(found, key=lambda each: len(each.path), default=None)


pass_target = click.make_pass_decorator(CommandTarget)


def started(state: StateDirectory) -> ControlClient:
    """Returns a client for a folder, having started its daemon if need be."""
    if not (client := ControlClient(state.path)).is_running():
        from oceanfs.statedir.launch import ensure_running

        if ensure_running(state):
            remark(f"Started the daemon for {state.top.path}.")
    return client


def command_for(state: StateDirectory) -> str:
    """Returns the start of a command that is for this folder, if it is typed here or outside any mount."""
    if state.path == default_state() == CommandTarget(None).state().path:
        return "oceanfs-ctl"
    from oceanfs.statedir.folder_list import list_folders, top_folders

    folders = top_folders() if state.parent is None else list_folders()
    name = next((each.name for each in folders if each.state == state.path), None)
    return (
        f"oceanfs-ctl --state {shell_word(str(state.path))}"
        if name is None
        else f"oceanfs-ctl --folder {shell_word(name)}"
    )


def _default() -> StateDirectory:
    """A user's only folder stands in for the default, unless that is on its way."""
    default = StateDirectory(default_state())
    if os.path.exists(default.key_file) or is_folder(default.path) or os.environ.get("OCEANFS_STATE"):
        return default
    folders = set(filter(is_folder, named_states().values()))
    return StateDirectory(folders.pop()) if len(folders) == 1 else default


def _descend(place: Place, *, may_start: bool) -> Iterator[Place]:
    """Yields a place, and then the same one in each nested folder that holds it."""
    yield place
    if not (place.path and place.state.nested_states()):
        return
    from oceanfs.api.nesting import ListNested
    from oceanfs.statedir.nested_places import nested_places

    if may_start:
        entries = started(place.state).call_within(ListNested())
    else:
        entries = nested_places(place.state, FROZEN_AFTER_S)
    for entry in sorted(entries, key=lambda each: len(each.path or "")):
        if entry.path and f"{place.path}/".startswith(f"{entry.path}/"):
            inner = Place(StateDirectory(Path(entry.state)), place.path[len(entry.path) + 1 :])
            yield from _descend(inner, may_start=may_start)
            return


def _refuse_way_out(path: str, reached: set[Path]) -> None:
    """Refuses a path that a symlink takes out of its own folder. A guest may have made that, to aim at your files."""
    pending = [os.path.join(working_directory() or "/", path)]
    for way in islice(pending, MAX_SYMLINKS):
        directories = Path(way, "x").parents if way != pending[0] or way.endswith(("/", "/.")) else Path(way).parents
        for step in filter(os.path.islink, directories):
            pending.append(os.path.join(above := os.path.realpath(step.parent), os.readlink(step)))
            if (held := mount_holding(above)) is not None:
                home = list(_descend(Place(StateDirectory(held[0].state), held[1]), may_start=False))[-1]
                if home.state.path not in reached:
                    raise OceanError(f"{str(step)!r} is a symlink out of its folder; give the path that it leads to.")


def _not_in_a_mount(path: str) -> OceanError:
    return OceanError(f"{path!r} is not in a mount; give a path that is, or one from the volume's root, /.")
