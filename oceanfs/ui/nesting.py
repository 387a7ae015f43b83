"""Names the folders that one page covers, and finds the folder in which a path's present is."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from oceanfs.api.call import ControlClient
from oceanfs.api.mount_table import volume_path
from oceanfs.api.nesting import ListNested
from oceanfs.api.page import PageEntry
from oceanfs.errors import NotFound
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.folder_group import folders_with

KEY_DIGITS = 12


def folder_key(state: Path) -> str:
    """Returns what stands for a folder in the page's addresses. Unlike a name, it outlasts a rename."""
    return hashlib.sha256(os.fsencode(state)).hexdigest()[:KEY_DIGITS]


def state_with_key(home: Path, key: str) -> Path:
    """Finds a folder among those of the page that is served from `home`. With no key, that is the one."""
    if key in ("", folder_key(home)):
        return home
    for top in folders_with(home):
        for state in _with_nested(StateDirectory(top.state)):
            if folder_key(state) == key:
                return state
    raise NotFound("That folder is no longer on this machine; choose another, or run `oceanfs-ctl ui`.")


def _with_nested(state: StateDirectory) -> Iterator[Path]:
    yield state.path
    for nested in state.nested_states():
        yield from _with_nested(nested)


def shared_directories(state: Path) -> dict[str, Path]:
    """Maps the path of each directory that is shared in a folder to the state directory of what is shown there."""
    if not StateDirectory(state).nested_states():
        return {}
    return {each.path: Path(each.state) for each in ControlClient(state).call(ListNested()) if each.path}


def is_within(path: str, directory: str) -> bool:
    return not directory or f"{path}/".startswith(f"{directory}/")


@dataclass(frozen=True, slots=True)
class PathInFolder:
    """A path as the folder that has it knows it."""

    state: Path
    path: str
    root: str = ""
    """Where that folder's root is, in the folder that was asked."""

    @property
    def client(self) -> ControlClient:
        return ControlClient(self.state)

    def outer(self, entry: PageEntry) -> PageEntry:
        return replace(entry, path=f"{self.root}/{entry.path}".strip("/")) if self.root else entry


def locate(state: Path, path: str, when: str | None) -> PathInFolder:
    """The present of a shared directory is in its own folder. The past that was asked of this folder is this one's."""
    if when is None:
        for directory, nested in shared_directories(state).items():
            if is_within(whole := volume_path(path), directory):
                found = locate(nested, whole.removeprefix(directory).lstrip("/"), None)
                return replace(found, root=f"{directory}/{found.root}".rstrip("/"))
    return PathInFolder(state, path)
