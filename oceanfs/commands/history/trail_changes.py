"""Finds what one entry of a log lists: the changes between two states that are on a path's trail."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from oceanfs.api.history import Authors, Change
from oceanfs.btree.tree import Tree
from oceanfs.device import Device
from oceanfs.transfer.differences import visit_changes
from oceanfs.volume.changes import InodeChange, snapshot_changes
from oceanfs.volume.describe import Describer, PathChange, Verb
from oceanfs.volume.followed_path import FollowedPath
from oceanfs.volume.records import Records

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

    await visit_changes(old, new, device.fetcher, take)
    await trio.lowlevel.checkpoint()
    found.first.sort(key=lambda each: (each[0].path, each[0].verb is not Verb.REMOVED))
    return found


def snapshots_changed(old: Tree, new: Tree) -> tuple[Change, ...]:
    changes = snapshot_changes(old, new)
    return tuple(
        Change(Verb.REMOVED if each.new is None else Verb.ADDED, os.fsdecode(each.key), None) for each in changes
    )
