"""Lists one file's own versions: back from its end, which may be later than the state in which it was named."""

import os
from bisect import bisect_left
from typing import NamedTuple

import trio

from oceanfs.api.history import Authors, LogEntry, ReadPendingLog
from oceanfs.api.mount_table import encode_path
from oceanfs.api.search import FileVersion, FileVersionsPage, ListFileVersions
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.history.last_state import path_now
from oceanfs.commands.history.log import log_page
from oceanfs.commands.history.pending_log import read_pending_log
from oceanfs.device import Device
from oceanfs.volume.describe import Verb, is_within
from oceanfs.volume.evaluation import tag_of
from oceanfs.volume.followed_path import place_in
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records
from oceanfs.workspace.workspace import Workspace


class _FileEnd(NamedTuple):
    """The present, or else the version that removed a file, with the path that the file has or would have there."""

    state: Records
    path: bytes
    version: int | None


@handles(ListFileVersions)
async def list_file_versions(context: Context, request: ListFileVersions) -> FileVersionsPage:
    device, retrying, workspace = context.device, context.device.fetcher.retrying, context.device.require_workspace()
    end, entries = await _end_of(device, encode_path(request.path), request.when), list[LogEntry]()
    if not end.path:
        return FileVersionsPage("", (), None)
    await device.require_name_index().catch_up_briefly(even_if_lazy=True)
    if request.version is None and end.version is None:
        entries += await _waiting_entries(context, os.fsdecode(end.path))
    first = end.version if request.version is None else request.version
    page = await log_page(context, end.path, end.state, first, with_oldest=True)
    versions = [each for entry in (*entries, *page.entries) for each in await retrying(_versions_in, workspace, entry)]
    exists = end.version is None and await retrying(end.state.find, end.path) is not None
    return FileVersionsPage(os.fsdecode(end.path) if exists else None, tuple(versions), page.next_version)


async def _waiting_entries(context: Context, path: str) -> list[LogEntry]:
    entries = list((page := await read_pending_log(context, ReadPendingLog(path))).entries)
    while page.next_before is not None:
        entries += (page := await read_pending_log(context, ReadPendingLog(path, page.next_before))).entries
    return entries


async def _end_of(device: Device, path: bytes, when: str | None) -> _FileEnd:
    """Follows a file forwards, through renames and saves, and on to any file that took its place as it went."""
    retrying, workspace = device.fetcher.retrying, device.require_workspace()
    past = await retrying(workspace.state_at, when)
    present, state, number = Records((await retrying(workspace.present)).tree), Records(past.tree), past.version
    while (ino := await retrying(state.find, path)) is not None:
        if (later_path := await retrying(path_now, state, present, ino)) is not None:
            return _FileEnd(present, later_path, None)
        if number is None or (end := await retrying(_first_without, device, state, ino, number)) is None:
            break
        state, path, number = end.state, end.path, end.version
        if await retrying(state.find, path) is None:
            return end
        await trio.lowlevel.checkpoint()
    return _FileEnd(present, await retrying(place_in, present, state, path), None)


def _first_without(device: Device, state: Records, ino: Ino, number: int) -> _FileEnd | None:
    """Finds the first kept version after `number` that lacks a file of that version."""
    retained, timeline = device.ledger.retained, device.require_workspace().timeline

    def state_at(later: int) -> Records:
        kept = retained.at_or_before(later)
        return state if kept is None or kept <= number else Records(timeline.version(kept).tree)

    later = range(number + 1, device.ledger.tip.number + 1)
    place = bisect_left(later, True, key=lambda each: path_now(state, state_at(each), ino) is None)
    if place == len(later):
        return None
    last, without = state_at(later[place] - 1), state_at(later[place])
    return _FileEnd(without, place_in(without, last, path_now(state, last, ino) or b""), later[place])


def _versions_in(workspace: Workspace, entry: LogEntry) -> list[FileVersion]:
    """An entry has more than one only before a file was moved over another, when both count as the file."""
    if entry.when is None:
        return []
    state, found = Records(workspace.state_at(entry.when).tree), dict[str, FileVersion]()

    def note(path: str, change: str, old_path: str | None, by: Authors) -> None:
        assert entry.when is not None
        inode = None if (ino := state.find(os.fsencode(path))) is None else state[ino]
        facts = (None, None) if inode is None else (inode.content.size_bytes, tag_of(inode).hex())
        if inode is not None or change == Verb.REMOVED:
            old_path = old_path or (found[path].old_path if path in found else None)
            found[path] = FileVersion(entry.when, entry.version, path, entry.time, by, change, old_path, *facts)

    for change, by in zip(entry.changes, entry.authors, strict=True):
        if change.old_path is not None and is_within(os.fsencode(entry.path), os.fsencode(change.path)):
            note(entry.path, change.change, change.old_path + entry.path.removeprefix(change.path), by)
        elif not change.path.startswith(entry.path + "/"):
            note(change.path, change.change, change.old_path, by)
    if not entry.changes:
        note(entry.path, "kept", None, Authors(()))
    return list(found.values())
