"""What the daemon answers. The field names are the keys of `--json`.

Paths are from the volume's root, with no leading slash. Bytes that are not UTF-8 appear as `os.fsdecode` gives them.
"""

from dataclasses import dataclass

from oceanfs.api.status_results import Caution as Caution
from oceanfs.api.status_results import ChildStatus as ChildStatus
from oceanfs.api.status_results import HoldStatus as HoldStatus
from oceanfs.api.status_results import MemberStatus as MemberStatus
from oceanfs.api.status_results import ProofOfLying as ProofOfLying
from oceanfs.api.status_results import Status as Status


@dataclass(frozen=True, slots=True)
class Granted:
    duration_s: int
    """Less than was asked for, if the holder allows no more."""
    complete: bool
    """False if it could not fetch everything yet. It goes on trying."""


@dataclass(frozen=True, slots=True)
class UpdateStatus:
    id: str
    status: str
    """tentative, committed or aborted."""
    device: str | None
    version: int | None
    """The one that decided it."""


@dataclass(frozen=True, slots=True)
class LockState:
    holder: str
    safe_until_s: float | None
    """By CLOCK_BOOTTIME. None while the lock is another's."""


@dataclass(frozen=True, slots=True)
class Change:
    change: str
    """added, removed, modified, renamed or attributes."""
    path: str
    old_path: str | None
    merged: str | None = None
    """If two sides' edits were made one: by appends, lines or resolver."""


@dataclass(frozen=True, slots=True)
class Authors:
    """Who made one change in a log. There may be several where it spans dropped versions."""

    devices: tuple[str, ...]
    uncertain: bool = False
    """All that is still known is that at least one of those devices made it."""


@dataclass(frozen=True, slots=True)
class DiffPage:
    changes: tuple[Change, ...]
    cursor: str | None


@dataclass(frozen=True, slots=True)
class LogEntry:
    version: int
    vguid: str
    time: str
    device: str
    joined: str | None
    """The device that this version admitted."""
    snapshots: tuple[Change, ...]
    changes: tuple[Change, ...]
    change_count: int
    """`changes` has only the first thousand."""
    merged: bool = False
    """Whether it was written on an older state, and merged with what had happened since."""
    since: int = 0
    """The changes are since this version, which is the last before it that is kept."""
    updates: tuple[str, ...] = ()
    events: tuple[str, ...] = ()
    """Changes of membership, weight and locks, and aborted updates, in words."""
    path: str = ""
    """What the path that was asked for was called in this version."""
    authors: tuple[Authors, ...] = ()
    """One for each of `changes`."""


@dataclass(frozen=True, slots=True)
class LogPage:
    entries: tuple[LogEntry, ...]
    next_version: int | None


@dataclass(frozen=True, slots=True)
class Snapshot:
    name: str
    time: str
    version: int | None
    """None if it was taken of changes that had not committed yet."""


@dataclass(frozen=True, slots=True)
class Conflict:
    path: str
    copy: str | None
    """None for a file that was kept although another device deleted it."""
    device: str
    incomplete: bool = False
    """The copy reads as zeros wherever the device held nothing of a file that was collected while it was away."""
    ignored: bool = False
    """There is no copy: the device moved the file to a path that it ignores, and it was kept for the others."""
    other_path: str | None = None
    """There is no copy: the device renamed it to this, and another device's rename stood."""
    summary: str | None = None
    """Only for a git repository, which has no copy: what is unsettled there, in git's terms."""
    command: str | None = None
    """What settles that, for a shell in `path`."""


@dataclass(frozen=True, slots=True)
class MergedFile:
    """A file that two devices changed, and whose changes were merged unasked."""

    path: str
    """Where it is now."""
    how: str
    """appends or lines."""
    time: str
    """When the last of the two sides was written."""
    device: str
    """Whose side is `theirs`, which committed later."""
    other_devices: tuple[str, ...]
    """Whose side is `ours`. Empty if that is not known."""
    base: str | None
    """This and the next three are WHENs: the present, but for this file. All are None if it was too large to keep."""
    ours: str | None
    theirs: str | None
    result: str | None


@dataclass(frozen=True, slots=True)
class Skipped:
    path: str
    reason: str


@dataclass(frozen=True, slots=True)
class Copied:
    entries: int
    bytes: int
    skipped: tuple[Skipped, ...]
    ignored: int = 0
    """How many ignored paths an export left out. A directory counts as one."""


@dataclass(frozen=True, slots=True)
class ImportedPath:
    path: str
    action: str
    """`added`, `ignored`, `replaced`, or how what was imported compares with what was there: `newer` or `older`."""
    copy: str | None
    """Where the older of the two is."""


@dataclass(frozen=True, slots=True)
class Imported(Copied):
    """Its `ignored` paths were copied, and stay on this device."""

    unchanged: int = 0
    replaced: int = 0
    conflicts: int = 0
    outcomes: tuple[ImportedPath, ...] = ()
    """The first 10,000 of each action. Only a dry run lists what is added."""


@dataclass(frozen=True, slots=True)
class FsckReport:
    clean: bool
    damaged_blocks: int
    repaired_blocks: int
    paths: tuple[str, ...]
    """What cannot be read in full at present; the first thousand. A directory stands for all that is in it."""
    snapshots: tuple[str, ...]
    versions: tuple[int, ...]
    faults: tuple[str, ...]
    """Records that contradict each other."""


@dataclass(frozen=True, slots=True)
class Collected:
    freed_bytes: int
    held_back_by: tuple[str, ...]
    """Writers that are not known to have moved past the dropped history."""


@dataclass(frozen=True, slots=True)
class Retention:
    oldest: int
    newest: int
    policy: str = ""
    kept: int = 0
    """How many versions."""


@dataclass(frozen=True, slots=True)
class Forecast:
    """What would go at once."""

    policy: str
    versions: int
    first: int | None
    last: int | None
    bytes: int | None
    """That only they hold. None on a lazy device."""


@dataclass(frozen=True, slots=True)
class Evicted:
    freed_bytes: int
    uncommitted_bytes: int
    pinned_bytes: int
    """With `uncommitted_bytes`: what had to stay."""


@dataclass(frozen=True, slots=True)
class BundleMade:
    versions: int
    updates: int
    votes: int
    blocks: int
    bytes: int


@dataclass(frozen=True, slots=True)
class BundleApplied:
    """The counts are of what was new here."""

    sender: str
    versions: int
    updates: int
    votes: int
    blocks: int
    incomplete: bool
    """It builds on blocks that this device lacks."""
    join: str | None
    """For a request to join: admitted, waiting, or member if it was one already."""


@dataclass(frozen=True, slots=True)
class VolumeSettings:
    """Those that hold for every device."""

    ignore: tuple[str, ...]
    gitignore: bool
    no_text_merge: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Deciding:
    """The pattern that has the last word on a path. It may start with a `!`."""

    pattern: str
    place: int
    """Its index among the patterns, or the lines of the `.gitignore`, that it is one of."""
    is_the_volumes: bool
    gitignore: str | None
    """The path of the file that has it."""


@dataclass(frozen=True, slots=True)
class Placement:
    is_ignored: bool
    """Whether the path is on this device only, or would be if it were made now."""
    deciding: Deciding | None
