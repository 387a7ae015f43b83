"""`log`: lists versions, with who changed what in each."""

import os
from dataclasses import dataclass, replace

import trio

from oceanfs.api.history import Authors, LogEntry, LogPage, ReadLog
from oceanfs.api.mount_table import encode_path
from oceanfs.blocks.cache import Cache
from oceanfs.commands.agreement.locks import lock_events
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.history.events import events_in
from oceanfs.commands.history.logged_actions import logged_actions
from oceanfs.commands.history.results import PAGE_S, as_change
from oceanfs.commands.history.trail_changes import changes_on_trail, snapshots_changed
from oceanfs.commands.times import local_time
from oceanfs.device import Device
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.attribution import AuthorFinder
from oceanfs.volume.describe import PathChange
from oceanfs.volume.followed_path import FollowedPath
from oceanfs.volume.inode import Ino
from oceanfs.volume.nesting_marks import has_emptying
from oceanfs.volume.records import Records
from oceanfs.volume.when import BadWhen

REMEMBERED_TRAILS = 4096


@dataclass(frozen=True, slots=True)
class _LoggedVersion:
    """A kept version, and where the path that was asked for is in it."""

    number: int
    records: Records
    trail: FollowedPath


def _trails() -> Cache[tuple[bytes, Ino | None, int], FollowedPath]:
    """The trail wherever a later page may begin: by the path, the file that has it now, and the version."""
    return Cache(REMEMBERED_TRAILS)


@handles(ReadLog)
async def read_log(context: Context, request: ReadLog) -> LogPage:
    present = context.device.require_workspace().working.layers.shared
    return await log_page(context, encode_path(request.path), present, request.version)


async def log_page(
    context: Context, wanted: bytes, present: Records, first: int | None, *, with_oldest: bool = False
) -> LogPage:
    """Lists versions from `first` or the newest downwards. `wanted` is as it is named in `present`.

    The oldest kept version has no changes, so for a path it is listed only `with_oldest`.
    """
    device, trails, index = context.device, context.instance(_trails), context.device.require_name_index()
    if wanted and not index.covers(first or device.ledger.tip.number):
        await index.catch_up_briefly()
    file = await device.fetcher.retrying(_lineage_at, present, wanted)
    entries, deadline_s = list[LogEntry](), trio.current_time() + PAGE_S
    walked: list[_LoggedVersion] = []
    retained, newest = device.ledger.retained, device.ledger.tip.number
    number = retained.at_or_before(newest if first is None else min(first, newest))
    trail = None if number is None or first is None else trails.get((wanted, file, number))
    while number is not None and trio.current_time() < deadline_s:
        earlier = retained.at_or_before(number - 1)
        since = number if earlier is None else earlier
        try:
            now, then = await _records(device, number), await _records(device, since)
            trail = trail or await device.fetcher.retrying(FollowedPath(wanted).earlier, present, now)
            earlier_trail = await device.fetcher.retrying(trail.earlier, now, then)
            entry = await _entry(device, _LoggedVersion(number, now, trail), _LoggedVersion(since, then, earlier_trail))
            if wanted and earlier is not None:
                earlier = await index.last_touching(then, earlier_trail.paths, earlier)
        except (BadWhen, Unavailable):
            if retained.is_kept(number) and retained.is_kept(since):
                raise
            if retained.is_kept(number):
                continue  # The earlier of the two was thinned meanwhile.
            # The changes of a thinned version pass to the next one that is kept, so the walk goes back up to that.
            if walked := [each for each in walked if retained.is_kept(each.number)]:
                last = walked.pop()
                number, trail = last.number, last.trail
                entries = [each for each in entries if (each.version or 0) > last.number]
            else:
                number, trail, entries = retained.at_or_before(number), None, []
            continue
        walked.append(_LoggedVersion(number, now, trail))
        if entry.changes or not wanted or (with_oldest and number == since):
            entries.append(entry)
            trails.put((wanted, file, number), trail, 1)
        number, trail = earlier if earlier_trail.paths else None, earlier_trail
    if number is not None and trail is not None:
        trails.put((wanted, file, number), trail, 1)
    return LogPage(tuple(entries), number)


async def _records(device: Device, number: int) -> Records:
    return Records((await device.fetcher.retrying(device.require_workspace().timeline.version, number)).tree)


async def _entry(device: Device, now: _LoggedVersion, then: _LoggedVersion) -> LogEntry:
    number, since, roster, fetcher = now.number, then.number, device.ledger.roster, device.fetcher
    version, first = [await fetcher.retrying(device.ledger.chain.version, each) for each in (number, since)]
    previous = device.ledger.chain.find(max(number - 1, 0))  # A dropped version's record may have been pruned.
    old, new, path = then.records.draft.base, now.records.draft.base, now.trail.paths[0]
    writers = sorted(set(map(roster.name_of, version.body.writers_since(first.body))))
    finder = AuthorFinder(then.records, now.records, roster.all_names, writers)

    def who_made(change: PathChange) -> Authors:
        if number - since == 1:
            return Authors(tuple(writers))
        devices, is_certain = finder.authors_of(change)
        return Authors(devices, not is_certain)

    found = await changes_on_trail(device, (then.records, then.trail), (now.records, now.trail), who_made)
    devices = sorted(found.devices if path else found.devices.union(writers))
    locks = await fetcher.retrying(lambda: list(lock_events(old, new)))
    is_emptied = await fetcher.retrying(has_emptying, old, new)
    emptied = ["a shared directory's files moved to its own folder, and none was deleted"] * is_emptied
    change = version.body.change
    entry = LogEntry(
        version=number,
        vguid=version.id.hex(),
        time=local_time(device.require_workspace().timeline.version(number).time_ns),
        device=",".join(devices) or roster.name_of(version.body.proposer),
        joined=change.roster.members[-1].name if change and (change.admission or not number) else None,
        snapshots=await fetcher.retrying(snapshots_changed, old, new),
        changes=tuple(as_change(each) for each, _ in found.first),
        change_count=found.count,
        merged=previous is not None
        and any(not stamp.verdict and stamp.before != previous.body.root.name for stamp in version.body.applied)
        and old.root != new.root,
        since=since,
        updates=tuple(stamp.update.hex() for stamp in version.body.applied),
        events=(*locks, *emptied, *events_in(version.body, roster)),
        path=os.fsdecode(path),
        authors=tuple(authors for _, authors in found.first),
        when=str(number),
        actions=await fetcher.retrying(
            logged_actions, then.records, now.records, path, is_one_step=number - since == 1
        ),
    )
    if is_emptied:
        entry = replace(entry, events=(*entry.events, "a shared directory's files left for a folder of their own"))
    return replace(entry, changes=(), change_count=0, authors=()) if is_emptied and number - since == 1 else entry


def _lineage_at(records: Records, path: bytes) -> Ino | None:
    return None if (ino := records.find(path)) is None else records.lineage_of(ino)
