"""The requests that search names and list a file's own versions, and their results."""

from dataclasses import dataclass

from oceanfs.api.history import Authors
from oceanfs.api.protocol import Request, StreamingRequest
from oceanfs.errors import OceanError


@dataclass(frozen=True, slots=True)
class PathRemoval:
    """How a path went."""

    time: str
    by: Authors
    place: str
    """Where the path would be now. That is elsewhere if a directory above it has been renamed since."""
    moved_to: str | None
    """Where the same file is now, if it was renamed and not deleted."""
    went_to: str | None
    """What it was renamed to, if it was deleted only later. The time and the devices are then those of the rename."""
    is_reused: bool
    """Whether another file has the place now."""


@dataclass(frozen=True, slots=True)
class FoundPath:
    """A path whose name matches, now or in the kept history."""

    path: str
    deleted: bool
    """Whether the path is gone. If so, the other fields say how it last was."""
    version: int | None
    """The newest version that has the path, or None if only a snapshot or uncommitted work does."""
    when: str | None
    """A WHEN for a deleted path's last state."""
    kind: str
    """One of file, directory, symlink and other."""
    size_bytes: int
    removal: PathRemoval | None


@dataclass(frozen=True, slots=True)
class SearchCoverage:
    """What a search has left out. If no field is set, that is nothing."""

    has_more: bool = False
    """The search stopped at its limit."""
    indexed_share: float | None = None
    """If this is set, only the present was searched, since only this share of the history was indexed."""
    lacks_history: bool = False
    """Part of the history is not on this device, and nobody in reach has supplied it."""

    def require_all(self) -> None:
        if self.lacks_history:
            raise OceanError(
                "Part of the history was not searched, since it is not on this device; connect to a device that has it "
                "and try again."
            )


class FindNames(StreamingRequest[SearchCoverage, tuple[FoundPath, ...]]):
    """Sends the paths that match, those of the present first. If it `waits`, that is for the history's index."""

    words: str
    deleted_only: bool = False
    directory: str | None = None
    """Given this, it sends only what was deleted from that directory itself."""
    limit: int | None = None
    waits: bool = True


class FindLastState(Request[FoundPath | None]):
    """Says how a path last was. The result is None if something has the path now, or nothing that is kept had it."""

    path: str


@dataclass(frozen=True, slots=True)
class FileVersion:
    """One state of one file, and the change that led to it."""

    when: str
    version: int | None
    """This is None for work that has not committed."""
    path: str
    """The file's name in that state, or the last that it had."""
    time: str
    by: Authors
    change: str
    """One of added, removed, modified, renamed and attributes, or `kept` for the oldest state that is kept."""
    old_path: str | None
    size_bytes: int | None
    tag: str | None
    """Equal tags mean equal content. This and the size are None once the file is removed."""


@dataclass(frozen=True, slots=True)
class FileVersionsPage:
    """Some versions of a file, newest first, and the `version` at which the next page begins."""

    path_now: str | None
    """This is None if the file is gone."""
    versions: tuple[FileVersion, ...]
    next_version: int | None


class ListFileVersions(Request[FileVersionsPage]):
    """Lists the versions of the file that has a path at a WHEN: later ones too, and under all its names."""

    path: str
    when: str | None
    version: int | None = None
