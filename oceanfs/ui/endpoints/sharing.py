"""The user's folders, what is shared in one and with whom, and sharing and unsharing."""

import shlex
from dataclasses import dataclass
from pathlib import Path

from oceanfs.api.call import ControlClient
from oceanfs.api.nesting import Share, Unshare
from oceanfs.api.status import GetStatus, Status
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.folder_group import folders_with
from oceanfs.statedir.folder_list import list_folders, report_on
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint, owners_endpoint
from oceanfs.ui.nesting import folder_key, shared_directories


@dataclass(frozen=True, slots=True)
class SharedPlace:
    """A directory that is shared, and a folder's key."""

    folder: str
    path: str


@dataclass(frozen=True, slots=True)
class FolderSharing:
    """How one folder stands to the others."""

    folder: str
    shared: list[SharedPlace]
    """The directories in it that are shared, each with the folder that is shown there."""
    above: list[SharedPlace]
    """The folders that it is shown in, from the top down, each with the directory that leads here."""
    guests: list[str]
    """The names of its members that are not members of its parent."""


def sharing_of(state: Path, status: Status) -> FolderSharing:
    shared = [SharedPlace(folder_key(nested), path) for path, nested in shared_directories(state).items()]
    guests = []
    if (parent := StateDirectory(state).parent) is not None:
        own = {each.id for each in ControlClient(parent.path).call(GetStatus()).members}
        guests = [each.name for each in status.members if each.id not in own]
    return FolderSharing(folder_key(state), shared, _above(state), guests)


def _above(state: Path) -> list[SharedPlace]:
    if (parent := StateDirectory(state).parent) is not None:
        for path, nested in shared_directories(parent.path).items():
            if nested == state:
                return [*_above(parent.path), SharedPlace(folder_key(parent.path), path)]
    return []


@endpoint
def all_folders(page: EndpointContext) -> object:
    """Needs no daemon, so that the page of a folder that has stopped or gone still leads to the others."""
    top = StateDirectory(page.client.state).top.path
    group = {each.state for each in folders_with(top)}
    reports = report_on([each for each in list_folders([top]) if each.top.state in group])
    return [
        {
            "key": folder_key(Path(each.state)),
            "is_home": Path(each.state) == page.client.state,
            "name": each.name,
            "parent": each.parent,
            "verdict": each.verdict,
        }
        for each in reports
    ]


@owners_endpoint
def share(page: EndpointContext, path: str, role: str, address: str) -> str:
    """Returns the line for the guest to paste."""
    return shlex.join(["oceanfs-ctl", "join", page.client.call(Share(path, role, address.strip() or None))])


@owners_endpoint
def unshare(page: EndpointContext, path: str) -> None:
    page.client.call(Unshare(path))
