"""The requests that copy files and list conflicts, and their results."""

from dataclasses import dataclass
from typing import Literal

from oceanfs.api.actions import Keep
from oceanfs.api.protocol import Request

SideAct = Literal["changed", "renamed", "deleted", "ignored", "committed"]


@dataclass(frozen=True, slots=True)
class Conflict:
    """A place where two devices' changes clashed, and both were kept."""

    path: str
    copy: str | None
    """The conflict copy's path. It is None for a file that was kept although another device deleted it."""
    device: str
    incomplete: bool = False
    """The copy reads as zeros wherever the device held nothing of a file that was collected while it was away."""
    ignored: bool = False
    """If set, there is no copy: the device moved the file to a path that it ignores, and it was kept for the others."""
    other_path: str | None = None
    """If set, there is no copy: the device renamed the file to this path, and another device's rename stood."""
    summary: str | None = None
    """What is unsettled, in git's terms. Only a git repository has this, and it has no copy."""
    command: str | None = None
    """The shell command that settles the repository when it is run in `path`."""


@dataclass(frozen=True, slots=True)
class ConflictSide:
    """What one device did."""

    keep: Keep
    """The choice that keeps this side."""
    act: SideAct
    path: str | None
    """Where this side is, or for a rename where it would be. A deletion has none, and a commit has its ref."""
    device: str | None
    time: str | None
    """When a file was written or git committed, or else when the act committed. Like `device`, it may be unknown."""


@dataclass(frozen=True, slots=True)
class ConflictDetails:
    """A conflict with its two sides, and the choices that can settle it. A git repository may have no sides."""

    conflict: Conflict
    sides: tuple[ConflictSide, ...]
    choices: tuple[Keep, ...]


@dataclass(frozen=True, slots=True)
class MergedFile:
    """A file that two devices changed, and whose changes were merged unasked."""

    path: str
    """Where the file is now."""
    how: str
    """One of appends and lines."""
    time: str
    """When the last of the two sides was written."""
    device: str
    """The device that wrote `theirs`, the side that committed later."""
    other_devices: tuple[str, ...]
    """The devices that wrote `ours`, if they are known."""
    base: str | None
    """This and the next three are WHENs: the present, but for this file. They are None if it was too large to keep."""
    ours: str | None
    theirs: str | None
    result: str | None


@dataclass(frozen=True, slots=True)
class Skipped:
    """A path of this machine that was not copied in full, and why."""

    path: str
    reason: str


@dataclass(frozen=True, slots=True)
class Copied:
    """What an import or an export copied."""

    entries: int
    bytes: int
    skipped: tuple[Skipped, ...]
    ignored: int = 0
    """How many ignored paths an export left out. A directory counts as one."""


@dataclass(frozen=True, slots=True)
class ImportedPath:
    """What an import did with one path."""

    path: str
    action: str
    """One of `added`, `ignored`, `narrowed` and `replaced`; `merged` or `diverged` for a git repository; or how the
    import compares with what was there: `newer` or `older`."""
    copy: str | None
    """Where the older of the two now is."""


@dataclass(frozen=True, slots=True)
class Imported(Copied):
    """What an import did. Its `ignored` paths were copied too, and stay on this device."""

    unchanged: int = 0
    replaced: int = 0
    conflicts: int = 0
    outcomes: tuple[ImportedPath, ...] = ()
    """The first 10,000 paths for each action. Only a dry run lists what is added."""


@dataclass(frozen=True, slots=True)
class Adopted(Imported):
    """What was moved in from the directory beneath the mount. Its `skipped` paths are still only there."""

    staying: tuple[Skipped, ...] = ()
    """The first 10,000 originals that the volume holds, but that could not be removed yet. Changes to them follow."""
    problem: str | None = None
    """Why it stopped, if it did. The daemon tries again."""


class AwaitAdoption(Request[Adopted]):
    """Waits until what is beneath the mount has been moved into the volume. Hanging up does not stop that."""


class ImportTree(Request[Imported]):
    """Copies an absolute path of this machine into the volume."""

    source: str
    path: str = ""
    overwrite: bool = False
    dry_run: bool = False


class ExportTree(Request[Copied]):
    """Copies a path of the volume to an absolute path of this machine."""

    path: str
    destination: str
    when: str | None = None


class ListConflicts(Request[tuple[Conflict, ...]]):
    """Lists the conflicts that nobody has resolved."""


class ListMergedFiles(Request[tuple[MergedFile, ...]]):
    """Lists the latest text merges, newest first."""


class DescribeConflicts(Request[tuple[ConflictDetails, ...]]):
    """Describes the conflicts at a path, or else below it."""

    path: str
