"""Lets a command on a directory reach the shared directories in it, each a folder with a socket of its own."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from oceanfs.api.call import FROZEN_AFTER_S, ControlClient
from oceanfs.api.history import Change
from oceanfs.api.nested_history import PastPlace
from oceanfs.ctl.output import remark
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.nested_places import nested_places


@dataclass(frozen=True, slots=True)
class FolderPart:
    """What one folder has of a directory: the folder that the directory is in, or one that is nested below it."""

    client: ControlClient
    root: str
    """Where this folder's root is, from the root of the first."""
    path: str
    """The part, from this folder's root."""
    shared: tuple[str, ...]
    """The directories of this folder in which a nested one hides its own copy."""

    def outer(self, path: str) -> str:
        """Turns a path of this folder into one from the root of the first."""
        return joined(self.root, path)

    def outer_or_none(self, path: str | None) -> str | None:
        return None if path is None else self.outer(path)

    def has(self, path: str) -> bool:
        return not self.path or f"{path}/".startswith(f"{self.path}/")

    def hides(self, path: str) -> bool:
        return any(path.startswith(f"{each}/") for each in self.shared)


def parts_of(client: ControlClient, path: str = "") -> list[FolderPart]:
    """Lists the client's own part first. It fails for a nested folder that does not run, rather than leave it out."""
    parts = list(_parts(client, path, ""))
    for part in parts[1:]:
        if not part.client.is_running():
            raise OceanError(f"The shared directory {part.root!r} is not running; run `oceanfs-ctl doctor`.")
    return parts


def parts_below(client: ControlClient, path: str) -> list[FolderPart]:
    """Lists the nested folders alone, whether they run or not."""
    return list(_parts(client, path, ""))[1:]


def _parts(client: ControlClient, path: str, root: str) -> Iterator[FolderPart]:
    entries = nested_places(StateDirectory(client.state), FROZEN_AFTER_S)
    shown = sorted((each.path, each.state) for each in entries if each.path)
    yield FolderPart(client, root, path, tuple(place for place, _ in shown))
    for place, state in shown:
        if not path or place.startswith(f"{path}/"):
            yield from _parts(ControlClient(state), "", joined(root, place))


def remark_if_before_share(state: StateDirectory, past: PastPlace) -> None:
    if Path(past.state) in state.path.parents:
        remark(f"{past.when!r} is from before that directory was shared, so this goes by its parent's history.")


def moved_change(change: Change, there: str, here: str) -> Change:
    """Gives a change the paths of another folder, in which the path `there` is `here`."""

    def moved(path: str) -> str:
        found = os.path.normpath(os.path.join(here, os.path.relpath(f"/{path}", f"/{there}")))
        return path if there == here else found

    return replace(change, path=moved(change.path), old_path=change.old_path and moved(change.old_path))


def joined(directory: str, path: str) -> str:
    return os.path.normpath(f"{directory}/{path}") if directory else path
