"""`log`: lists versions, with who changed what in each."""

import os
from dataclasses import dataclass, field

import trio

from oceanfs.api.history import Authors, Change, LogEntry, LogPage, ReadLog
from oceanfs.api.mount_table import encode_path
from oceanfs.blocks.cache import Cache
from oceanfs.commands.agreement.locks import lock_events
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.history.events import events_in
from oceanfs.commands.history.results import PAGE_S, as_change
from oceanfs.commands.times import local_time
from oceanfs.device import Device
from oceanfs.history.version import VersionRecord
from oceanfs.transfer.differences import visit_changes
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.attribution import AuthorFinder
from oceanfs.volume.changes import InodeChange, snapshot_changes
from oceanfs.volume.describe import Describer, PathChange, Verb
from oceanfs.volume.followed_path import FollowedPath
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records
from oceanfs.volume.when import BadWhen

MAX_LOGGED_CHANGES = 1000
REMEMBERED_TRAILS = 4096


@dataclass(frozen=True, slots=True)
class _LoggedVersion:
    """A kept version, and where the path that was asked for is in it."""

    number: int
    records: Records
    trail: FollowedPath


@dataclass(slots=True)
class _TrailChanges:
    """The changes of one entry that are on the trail."""

    first: list[tuple[PathChange, Authors]] = field(default_factory=list)
    count: int = 0
    devices: set[str] = field(default_factory=set)


def _trails() -> Cache[tuple[bytes, Ino | None, int], FollowedPath]:
    """The trail wherever a later page may begin: by the path, the file that has it now, and the version."""
    return Cache(REMEMBERED_TRAILS)


@handles(ReadLog)
async def read_log(context: Context, request: ReadLog) -> LogPage:
    device, trails = context.device, context.instance(_trails)
    wanted, present = encode_path(request.path), device.require_workspace().working.layers.shared
    file = await device.fetcher.retrying(_lineage_at, present, wanted)
    entries, deadline_s = list[LogEntry](), trio.current_time() + PAGE_S
    walked: list[_LoggedVersion] = []
    retained, newest = device.ledger.retained, device.ledger.tip.number
    number = retained.at_or_before(newest if request.version is None else min(request.version, newest))
    trail = None if number is None or request.version is None else trails.get((wanted, file, number))
    while number is not None and trio.current_time() < deadline_s:
        earlier = retained.at_or_before(number - 1)
        since = number if earlier is None else earlier
        try:
            now, then = await _records(device, number), await _records(device, since)
            trail = trail or await device.fetcher.retrying(FollowedPath(wanted).earlier, present, now)
            earlier_trail = await device.fetcher.retrying(trail.earlier, now, then)
            entry = await _entry(device, _LoggedVersion(number, now, trail), _LoggedVersion(since, then, earlier_trail))
        except (BadWhen, Unavailable):
            if retained.is_kept(number) and retained.is_kept(since):
                raise
            if retained.is_kept(number):
                continue  # The earlier of the two was thinned meanwhile.
            # The changes of a thinned version pass to the next one that is kept, so the walk goes back up to that.
            if walked := [each for each in walked if retained.is_kept(each.number)]:
                last = walked.pop()
                number, trail = last.number, last.trail
                entries = [each for each in entries if each.version > last.number]
            else:
                number, trail, entries = retained.at_or_before(number), None, []
            continue
        walked.append(_LoggedVersion(number, now, trail))
        if entry.changes or not wanted:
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
    version, previous, first = [
        await fetcher.retrying(device.ledger.chain.version, each) for each in (number, max(number - 1, 0), since)
    ]
    old, new, path = then.records.draft.base, now.records.draft.base, now.trail.paths[0]
    writers = _writers(device, first.body, version.body)
    found = await _changes(device, now, then, writers)
    devices = sorted(found.devices if path else found.devices.union(writers))
    snapshots = await fetcher.retrying(lambda: list(snapshot_changes(old, new)))
    locks = await fetcher.retrying(lambda: list(lock_events(old, new)))
    change = version.body.change
    return LogEntry(
        version=number,
        vguid=version.id.hex(),
        time=local_time(device.require_workspace().timeline.version(number).time_ns),
        device=",".join(devices) or roster.name_of(version.body.proposer),
        joined=change.roster.members[-1].name if change and (change.admission or not number) else None,
        snapshots=tuple(
            Change(Verb.REMOVED if each.new is None else Verb.ADDED, os.fsdecode(each.key), None) for each in snapshots
        ),
        changes=tuple(as_change(each) for each, _ in found.first),
        change_count=found.count,
        merged=any(not stamp.verdict and stamp.before != previous.body.root.name for stamp in version.body.applied)
        and old.root != new.root,
        since=since,
        updates=tuple(stamp.update.hex() for stamp in version.body.applied),
        events=(*locks, *events_in(version.body, roster)),
        path=os.fsdecode(path),
        authors=tuple(authors for _, authors in found.first),
    )


def _writers(device: Device, first: VersionRecord, last: VersionRecord) -> list[str]:
    """Names the devices whose updates were applied after `first`, up to `last`."""
    writers = [stamp.writer for stamp in last.applied]
    if last.number - first.number > 1:
        writers += [writer for writer, counter in last.vector.counters.items() if counter != first.vector[writer]]
    return sorted(set(map(device.ledger.roster.name_of, writers)))


async def _changes(device: Device, now: _LoggedVersion, then: _LoggedVersion, writers: list[str]) -> _TrailChanges:
    old, new, known = then.records.draft.base, now.records.draft.base, device.ledger.roster.all_names
    describer, found = Describer(old, new), _TrailChanges()
    finder = AuthorFinder(then.records, now.records, known, writers)

    def who_made(change: PathChange) -> Authors:
        if now.number - then.number == 1:
            return Authors(tuple(writers))
        devices, is_certain = finder.authors_of(change)
        return Authors(devices, not is_certain)

    def on_trail(changes: list[InodeChange]) -> list[tuple[PathChange, Authors]]:
        described = describer.describe(changes)
        return [(each, who_made(each)) for each in described if now.trail.includes(each, then.trail)]

    async def take(changes: list[InodeChange]) -> None:
        step = await device.fetcher.retrying(on_trail, changes)
        found.first += step[: MAX_LOGGED_CHANGES - len(found.first)]
        found.devices.update(*(authors.devices for _, authors in step))
        found.count += len(step)

    await visit_changes(old, new, device.fetcher, take)
    await trio.lowlevel.checkpoint()
    found.first.sort(key=lambda each: (each[0].path, each[0].verb is not Verb.REMOVED))
    return found


def _lineage_at(records: Records, path: bytes) -> Ino | None:
    return None if (ino := records.find(path)) is None else records.lineage_of(ino)
