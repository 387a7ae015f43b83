"""Finds what one entry of a log lists: the changes between two states that are on a path's trail."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

import trio

from oceanfs.api.history import Authors, Change
from oceanfs.btree.tree import Tree
from oceanfs.device import Device
from oceanfs.transfer.differences import STEP_INODES, step_of_changes, visit_changes
from oceanfs.volume.changes import InodeChange, changes_of, snapshot_changes
from oceanfs.volume.describe import Describer, PathChange, Verb, counterpart
from oceanfs.volume.followed_path import FollowedPath
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import find_snapshot

MAX_LOGGED_CHANGES = 1000

TrailState = tuple[Records, FollowedPath]
"""A state, and where the path that was asked for is in it."""


@dataclass(slots=True)
class TrailChanges:
    """The changes of one entry that are on the trail."""

    first: list[tuple[PathChange, Authors]] = field(default_factory=list)
    count: int = 0
    devices: set[str] = field(default_factory=set)


async def changes_on_trail(
    device: Device, then: TrailState, now: TrailState, who_made: Callable[[PathChange], Authors]
) -> TrailChanges:
    old, new, earlier_trail, trail = then[0].draft.base, now[0].draft.base, then[1], now[1]
    describer, found = Describer(old, new), TrailChanges()

    def on_trail(changes: list[InodeChange]) -> list[tuple[PathChange, Authors]]:
        return [(each, who_made(each)) for each in describer.describe(changes) if trail.includes(each, earlier_trail)]

    async def take(changes: list[InodeChange]) -> None:
        step = await device.fetcher.retrying(on_trail, changes)
        found.first += step[: MAX_LOGGED_CHANGES - len(found.first)]
        found.devices.update(*(authors.devices for _, authors in step))
        found.count += len(step)

    if (inodes := await _inodes_to_compare(device, then, now)) is None:
        await visit_changes(old, new, device.fetcher, take)
    else:
        for start in range(0, len(inodes), STEP_INODES):
            await take(await device.fetcher.retrying(changes_of, old, new, inodes[start : start + STEP_INODES]))
            await trio.lowlevel.checkpoint()
    await trio.lowlevel.checkpoint()
    found.first.sort(key=lambda each: (each[0].path, each[0].verb is not Verb.REMOVED))
    return found


async def _inodes_to_compare(device: Device, then: TrailState, now: TrailState) -> list[Ino] | None:
    """Returns the inodes on the trail, or None if it is less work to go through all that changed.

    It finds out which by taking steps of the two in turn.
    """
    if b"" in (*then[1].paths, *now[1].paths):
        return None
    retrying, first, trail_inodes = device.fetcher.retrying, 1, _TrailInodes(then, now)
    await retrying(trail_inodes.begin)
    while trail_inodes.unlisted:
        changes = await retrying(step_of_changes, then[0].draft.base, now[0].draft.base, first)
        if len(changes) < STEP_INODES:
            return None
        first = changes[-1].ino + 1
        listed = 0
        while trail_inodes.unlisted and listed < STEP_INODES:
            listed += 1 + await retrying(trail_inodes.list_more)
        await trio.lowlevel.checkpoint()
    return sorted(trail_inodes.found)


class _TrailInodes:
    """Gathers what is at, above and below the trail's paths in two states. Any step can be taken again."""

    def __init__(self, then: TrailState, now: TrailState) -> None:
        self._states, self._other = (then, now), {then[0]: now[0], now[0]: then[0]}
        self.found: set[Ino] = set()
        self.unlisted: list[tuple[Records, Ino, bytes]] = []
        """Each directory that has more entries, with the last name that was listed."""

    def begin(self) -> None:
        self.unlisted = []
        for records, trail in self._states:
            for names in (path.split(b"/") for path in trail.paths):
                along = [records.find(b"/".join(names[: depth + 1])) for depth in range(len(names))]
                self._note(records, [ino for ino in along[:-1] if ino])
                self.unlisted += self._note(records, [ino for ino in along[-1:] if ino])

    def list_more(self) -> int:
        """Returns how many entries it has listed."""
        records, directory, after = self.unlisted[-1]
        entries = list(islice(records.entries(directory, after), STEP_INODES))
        rest = [(records, directory, entries[-1][0])] if len(entries) == STEP_INODES else []
        self.unlisted[-1:] = rest + self._note(records, [ino for _, ino in entries])
        return len(entries)

    def _note(self, records: Records, inodes: list[Ino]) -> list[tuple[Records, Ino, bytes]]:
        """Adds inodes, with their numbers across any save, and returns those that have entries."""
        self.found.update(inodes, filter(None, (counterpart(records, self._other[records], ino) for ino in inodes)))
        return [(records, ino, b"") for ino in inodes if records[ino].children]


def snapshots_changed(old: Tree, new: Tree) -> tuple[Change, ...]:
    """Leaves out a snapshot that a purge has only rewritten."""

    def is_same(name: bytes) -> bool:
        was, now = (find_snapshot(Records(tree), name) for tree in (old, new))
        return was is not None and now is not None and (was.time_ns, was.version) == (now.time_ns, now.version)

    changes = (each for each in snapshot_changes(old, new) if not (each.old and each.new and is_same(each.key)))
    return tuple(
        Change(Verb.REMOVED if each.new is None else Verb.ADDED, os.fsdecode(each.key), None) for each in changes
    )
