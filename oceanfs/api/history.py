"""The requests for the log, differences and snapshots, and their results."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from oceanfs.api.call import ControlClient
from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class Change:
    """One path's change between two states."""

    change: str
    """One of added, removed, modified, renamed and attributes."""
    path: str
    old_path: str | None
    merged: str | None = None
    """How two sides' edits were merged, if they were: by appends, lines or resolver."""


@dataclass(frozen=True, slots=True)
class Authors:
    """The devices that made one change in a log. There may be several where the change spans dropped versions."""

    devices: tuple[str, ...]
    uncertain: bool = False
    """If set, all that is still known is that at least one of those devices made the change."""


@dataclass(frozen=True, slots=True)
class LoggedAction:
    """A restore, a resolution, the reversal of a merge, or an undo."""

    id: str
    kind: str
    """One of restore, resolve, unmerge and undo."""
    device: str
    path: str | None
    """This is None if no kept version has the path."""
    detail: str
    """The WHEN that was restored, the side that was kept, or the kind of action that was undone."""
    conflicts: int
    can_undo: bool
    """Whether the states just before and after it are kept."""


@dataclass(frozen=True, slots=True)
class LogEntry:
    """A kept version, and what changed in it."""

    version: int | None
    """This and `vguid` are None for work that has not committed, which only `pending_log` lists."""
    vguid: str | None
    time: str
    device: str
    joined: str | None
    """The device that this version admitted."""
    snapshots: tuple[Change, ...]
    changes: tuple[Change, ...]
    change_count: int
    """How many changes there were. `changes` has only the first thousand."""
    merged: bool = False
    """Whether the version was written on an older state, and merged with what had happened since."""
    since: int = 0
    """The changes are those since this version, which is the last kept one before this entry's."""
    updates: tuple[str, ...] = ()
    events: tuple[str, ...] = ()
    """Changes of membership, weight and locks, and aborted updates, in words."""
    path: str = ""
    """The name that the requested path had in this version."""
    authors: tuple[Authors, ...] = ()
    """Who made each of `changes`."""
    when: str | None = None
    """A WHEN for the state after this entry. Another device's work has none until it commits."""
    actions: tuple[LoggedAction, ...] = ()


@dataclass(frozen=True, slots=True)
class LogPage:
    """Some entries of a log, and the version at which the next page begins."""

    entries: tuple[LogEntry, ...]
    next_version: int | None


@dataclass(frozen=True, slots=True)
class PendingLogPage:
    """Some entries for work that has not committed, and the `before` of the next page."""

    entries: tuple[LogEntry, ...]
    next_before: int | None


@dataclass(frozen=True, slots=True)
class DiffPage:
    """Some changes of a diff, and the cursor for the next page."""

    changes: tuple[Change, ...]
    cursor: str | None


@dataclass(frozen=True, slots=True)
class Snapshot:
    """A named state of the volume."""

    name: str
    time: str
    version: int | None
    """This is None for a snapshot of changes that had not committed yet."""


class ReadLog(Request[LogPage]):
    """Reads a page of the log, from `version` or the newest downwards. `path` is as it is named now."""

    path: str
    version: int | None = None


class ReadPendingLog(Request[PendingLogPage]):
    """Reads a page of the work that waits for a majority, newest first. With one in reach, there is none."""

    path: str
    before: int | None = None


class ReadDiff(Request[DiffPage]):
    """Reads a page of changes. The cursor keeps later pages on the same two states, though the present moves on."""

    old: str
    new: str | None
    path: str
    cursor: str | None = None


class CreateSnapshot(Request[Snapshot]):
    """Names the state at a WHEN, or the present."""

    name: str
    when: str | None = None


class DeleteSnapshot(Request[None]):
    """Deletes a named snapshot."""

    name: str


class ListSnapshots(Request[tuple[Snapshot, ...]]):
    """Lists the named snapshots, oldest first."""


def pending_log(client: ControlClient, path: str) -> Iterator[LogEntry]:
    yield from (page := client.call(ReadPendingLog(path))).entries
    while page.next_before is not None:
        yield from (page := client.call(ReadPendingLog(path, page.next_before))).entries


def whole_log(client: ControlClient, path: str, first: int | None = None) -> Iterator[LogEntry]:
    yield from (page := client.call(ReadLog(path, first))).entries
    while page.next_version is not None:
        yield from (page := client.call(ReadLog(path, page.next_version))).entries


def whole_diff(client: ControlClient, old: str, new: str | None, path: str) -> tuple[Change, ...]:
    pages = [client.call(ReadDiff(old, new, path))]
    while pages[-1].cursor is not None:
        pages.append(client.call(ReadDiff(old, new, path, pages[-1].cursor)))
    return by_path(change for page in pages for change in page.changes)


def by_path(changes: Iterable[Change]) -> tuple[Change, ...]:
    """Sorts changes by path, with a removal before whatever took its place."""
    return tuple(sorted(changes, key=lambda change: (change.path, change.change != "removed")))
