"""The calls about the past: log, diff, restore and snapshots."""

import os
from dataclasses import dataclass, replace
from datetime import datetime

import trio

from oceanfs.api.results import Change, DiffPage, LogEntry, LogPage, Snapshot
from oceanfs.btree.tree import Tree
from oceanfs.errors import OceanError
from oceanfs.replica.device import Device
from oceanfs.replica.editing.restoring import restore
from oceanfs.replica.fetching.differences import STEP_INODES, for_changes, step_of_changes
from oceanfs.replica.fetching.fetcher import Unavailable
from oceanfs.replica.waiting.locks import lock_events
from oceanfs.volume.changes import InodeChange, snapshot_changes
from oceanfs.volume.describe import Describer, PathChange, Verb
from oceanfs.volume.inode import Ino
from oceanfs.volume.snapshots import Past, list_snapshots
from oceanfs.volume.when import BadWhen
from oceanfsd.calls.tree import path_bytes
from oceanfsd.control import call
from oceanfsd.events import events_in

PAGE_S = 0.1
MAX_LOGGED_CHANGES = 1000
MAX_CURSORS = 64


@dataclass(frozen=True, slots=True)
class _Place:
    old: Tree
    new: Tree
    first: int


class HistoryCalls:
    def __init__(self, device: Device) -> None:
        self._device, self._ledger = device, device.parts.ledger
        self._cursors: dict[str, _Place] = {}

    @call
    async def log(self, path: str, version: int | None) -> LogPage:
        """As many versions, from this one down, as take a moment."""
        folder, wanted = self._device.readable(), path_bytes(path)
        followed = await folder.fetcher.retrying(folder.working.layers.shared.find, wanted)
        entries, deadline_s = [], trio.current_time() + PAGE_S
        retained, newest = self._ledger.retained, self._ledger.tip.number
        number = retained.at_or_before(newest if version is None else min(version, newest))
        while number is not None and trio.current_time() < deadline_s:
            earlier = retained.at_or_before(number - 1)
            since = number if earlier is None else earlier
            try:
                entry = await self._log_entry(number, since, wanted, followed)
            except (BadWhen, Unavailable):
                if retained.is_kept(number) and retained.is_kept(since):
                    raise
                number = retained.at_or_before(number)  # one of the two was thinned meanwhile
                continue
            if entry.changes or not wanted:
                entries.append(entry)
            number = earlier
        return LogPage(tuple(entries), number)

    @call
    async def diff(self, old: str, new: str | None, path: str, cursor: str | None) -> DiffPage:
        """The cursor keeps later pages on the same two states, although a time or the present moves on."""
        folder = self._device.readable()
        if cursor is None:
            before, after = [(await folder.fetcher.retrying(folder.state_at, when)).tree for when in (old, new)]
            place = _Place(before, after, 1)
        elif cursor in self._cursors:
            place = self._cursors.pop(cursor)
        else:
            raise OceanError("Too many diffs were running at once; run this one again.")
        changes = await folder.fetcher.retrying(step_of_changes, place.old, place.new, place.first)
        described = await folder.fetcher.retrying(Describer(place.old, place.new).describe, changes)
        found = tuple(as_change(change) for change in described if change.touches(path_bytes(path)))
        if len(changes) < STEP_INODES:
            return DiffPage(found, None)
        self._cursors[cursor := os.urandom(8).hex()] = replace(place, first=changes[-1].ino + 1)
        if len(self._cursors) > MAX_CURSORS:
            del self._cursors[next(iter(self._cursors))]
        return DiffPage(found, cursor)

    @call
    async def restore(self, path: str, when: str) -> bool:
        with self._device.collector.held_off():
            return await restore(self._device.readable(), path_bytes(path), when)

    @call
    async def create_snapshot(self, name: str, when: str | None) -> Snapshot:
        folder = self._device.readable()
        past = await folder.fetcher.retrying(folder.create_snapshot, name, when)
        await folder.publisher.publish_durably()
        return _snapshot(os.fsencode(name), past)

    @call
    async def delete_snapshot(self, name: str) -> None:
        folder = self._device.readable()
        await folder.fetcher.retrying(folder.delete_snapshot, name)
        await folder.publisher.publish_durably()

    @call
    async def snapshots(self) -> tuple[Snapshot, ...]:
        folder = self._device.readable()
        found = await folder.fetcher.retrying(list_snapshots, folder.working.layers.shared)
        return tuple(_snapshot(name, found[name]) for name in sorted(found, key=lambda name: found[name].time_ns))

    async def _log_entry(self, number: int, since: int, path: bytes, followed: Ino | None) -> LogEntry:
        folder, chain = self._device.readable(), self._ledger.chain
        version, previous = [
            await folder.fetcher.retrying(chain.version, each) for each in (number, max(number - 1, 0))
        ]
        past = folder.timeline.version(number)
        old, new = (await folder.fetcher.retrying(folder.timeline.version, since)).tree, past.tree
        changes, change_count = await self._changes(old, new, path, followed)
        snapshots = await folder.fetcher.retrying(lambda: list(snapshot_changes(old, new)))
        locks = await folder.fetcher.retrying(lambda: list(lock_events(old, new)))
        change = version.body.change
        authors = dict.fromkeys(stamp.writer for stamp in version.body.applied) or [version.body.proposer]
        return LogEntry(
            version=number,
            vguid=version.id.hex(),
            time=_local_time(past.time_ns),
            device=",".join(map(self._ledger.roster.name_of, authors)),
            joined=change.roster.members[-1].name if change and (change.admission or not number) else None,
            snapshots=tuple(
                Change(Verb.REMOVED if each.new is None else Verb.ADDED, os.fsdecode(each.key), None)
                for each in snapshots
            ),
            changes=changes,
            change_count=change_count,
            merged=any(not stamp.verdict and stamp.before != previous.body.root.name for stamp in version.body.applied)
            and old.root != new.root,
            since=since,
            updates=tuple(stamp.update.hex() for stamp in version.body.applied),
            events=(*locks, *events_in(version.body, self._ledger.roster)),
        )

    async def _changes(self, old: Tree, new: Tree, path: bytes, followed: Ino | None) -> tuple[tuple[Change, ...], int]:
        """The first that touch the path, or the inode that has it now under any name; and how many there are."""
        fetcher, describer = self._device.parts.fetcher, Describer(old, new)
        found: list[PathChange] = []
        count = 0

        async def take(changes: list[InodeChange]) -> None:
            nonlocal count
            for change in await fetcher.retrying(describer.describe, changes):
                if change.ino == followed or change.touches(path):
                    count += 1
                    if count <= MAX_LOGGED_CHANGES:
                        found.append(change)

        await for_changes(old, new, fetcher, take)
        await trio.lowlevel.checkpoint()
        found.sort(key=lambda change: (change.path, change.verb is not Verb.REMOVED))
        return tuple(map(as_change, found)), count


def as_change(change: PathChange) -> Change:
    old_path = None if change.old_path is None else os.fsdecode(change.old_path)
    return Change(change.verb, os.fsdecode(change.path) or ".", old_path, change.merged)


def _snapshot(name: bytes, past: Past) -> Snapshot:
    return Snapshot(os.fsdecode(name), _local_time(past.time_ns), past.version)


def _local_time(time_ns: int) -> str:
    """Rounded up, so that as a WHEN it names this state and not the one before."""
    seconds, microseconds = divmod(-(-time_ns // 1000), 10**6)
    return datetime.fromtimestamp(seconds).astimezone().replace(microsecond=microseconds).isoformat("T", "microseconds")
