"""The calls about the past: diff, restore, snapshots and recent merges."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

from oceanfs.api.results import Change, DiffPage, MergedFile, Snapshot
from oceanfs.btree.tree import Tree
from oceanfs.commands.control import call
from oceanfs.commands.files.calls import path_bytes
from oceanfs.commands.files.restoring import restore
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.transfer.differences import STEP_INODES, step_of_changes
from oceanfs.volume.describe import Describer, PathChange
from oceanfs.volume.editors import EditKind, editors_since
from oceanfs.volume.merges import Side, list_merges, side_of
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import Past, list_snapshots

PAGE_S = 0.1
MAX_CURSORS = 64


@dataclass(frozen=True, slots=True)
class _Place:
    old: Tree
    new: Tree
    first: int


class HistoryCalls:
    def __init__(self, device: Device) -> None:
        self._device = device
        self._cursors: dict[str, _Place] = {}

    @call
    async def diff(self, old: str, new: str | None, path: str, cursor: str | None) -> DiffPage:
        """The cursor keeps later pages on the same two states, although a time or the present moves on."""
        workspace = self._device.readable()
        if cursor is None:
            before, after = [(await workspace.fetcher.retrying(workspace.state_at, when)).tree for when in (old, new)]
            place = _Place(before, after, 1)
        elif cursor in self._cursors:
            place = self._cursors.pop(cursor)
        else:
            raise OceanError("Too many diffs were running at once; run this one again.")
        changes = await workspace.fetcher.retrying(step_of_changes, place.old, place.new, place.first)
        described = await workspace.fetcher.retrying(Describer(place.old, place.new).describe, changes)
        found = tuple(as_change(change) for change in described if change.touches(path_bytes(path)))
        if len(changes) < STEP_INODES:
            return DiffPage(found, None)
        self._cursors[cursor := os.urandom(8).hex()] = replace(place, first=changes[-1].ino + 1)
        if len(self._cursors) > MAX_CURSORS:
            del self._cursors[next(iter(self._cursors))]
        return DiffPage(found, cursor)

    @call
    async def restore(self, path: str, when: str) -> bool:
        with self._device.collector.paused():
            return await restore(self._device.readable(), path_bytes(path), when)

    @call
    async def create_snapshot(self, name: str, when: str | None) -> Snapshot:
        workspace = self._device.readable()
        past = await workspace.fetcher.retrying(workspace.create_snapshot, name, when)
        await workspace.publisher.publish_durably()
        return _snapshot(os.fsencode(name), past)

    @call
    async def delete_snapshot(self, name: str) -> None:
        workspace = self._device.readable()
        await workspace.fetcher.retrying(workspace.delete_snapshot, name)
        await workspace.publisher.publish_durably()

    @call
    async def merged_files(self) -> tuple[MergedFile, ...]:
        workspace, names = self._device.readable(), self._device.ledger.roster.all_names
        return await workspace.fetcher.retrying(lambda: tuple(_merged_files(Records(workspace.present().tree), names)))

    @call
    async def snapshots(self) -> tuple[Snapshot, ...]:
        workspace = self._device.readable()
        found = await workspace.fetcher.retrying(list_snapshots, workspace.working.layers.shared)
        return tuple(_snapshot(name, found[name]) for name in sorted(found, key=lambda name: found[name].time_ns))


def as_change(change: PathChange) -> Change:
    old_path = None if change.old_path is None else os.fsdecode(change.old_path)
    return Change(change.verb, os.fsdecode(change.path) or ".", old_path, change.merged)


def _merged_files(records: Records, names: list[str]) -> Iterator[MergedFile]:
    """A file that has since been deleted is left out."""
    for merge in list_merges(records):
        if (ino := records.holder(merge.lineage)) is not None:
            base, ours = (side_of(records, merge, side) for side in (Side.BASE, Side.OURS))
            editors = [] if ours is None else editors_since(base, ours, EditKind.CHANGED, names)
            others = tuple(name for name in editors if name != merge.device) or tuple(editors)
            path, whens = os.fsdecode(records.path_of(ino)), (None if ours is None else merge.when(s) for s in Side)
            yield MergedFile(path, merge.how, local_time(merge.time_ns), merge.device, others, *whens)


def _snapshot(name: bytes, past: Past) -> Snapshot:
    return Snapshot(os.fsdecode(name), local_time(past.time_ns), past.version)


def local_time(time_ns: int) -> str:
    """Rounded up, so that as a WHEN it names this state and not the one before."""
    seconds, microseconds = divmod(-(-time_ns // 1000), 10**6)
    return datetime.fromtimestamp(seconds).astimezone().replace(microsecond=microseconds).isoformat("T", "microseconds")
