"""Finds how a path last was before it was deleted, and who deleted it."""

from collections.abc import Sequence
from dataclasses import dataclass

import trio

from oceanfs.api.history import Authors
from oceanfs.btree.tree import Tree
from oceanfs.commands.history.steps_back import HistoryStep, HistorySteps
from oceanfs.commands.history.trail_changes import changes_on_trail
from oceanfs.device import Device
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.attribution import AuthorFinder
from oceanfs.volume.describe import PathChange, Verb, counterpart
from oceanfs.volume.followed_path import FollowedPath, place_in
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records
from oceanfs.volume.when import BadWhen

MAX_PAUSE_NS = 10 * 10**9
"""Removals from a directory count as part of its deletion if each came within this time of the next."""


@dataclass(frozen=True, slots=True)
class LastState:
    """The last kept state that had a path, and how the path went."""

    tree: Tree
    ino: Ino
    path: bytes
    """The path in `tree`. It is not the one that was asked for if a directory above it has been renamed since."""
    version: int | None
    """This is None if the state has not committed, or is only in a snapshot."""
    when: str
    deleted_by: Authors
    deleted_ns: int
    moved_to: bytes | None
    """Where the same file is now, if it was renamed and not deleted."""
    went_to: bytes | None
    """What it was renamed to, if it was deleted only later."""


async def last_state(device: Device, path: bytes) -> LastState | None:
    """Returns None if something has the path now, or if no kept state had it."""
    while True:
        situation = device.ledger.retained.situation
        try:
            return await _walk_back(device, path)
        except (BadWhen, Unavailable):
            if situation == device.ledger.retained.situation:  # Otherwise it may have met a version that then went.
                raise


async def _walk_back(device: Device, path: bytes) -> LastState | None:
    retrying = device.fetcher.retrying
    steps = await retrying(HistorySteps, device)
    if await retrying(steps.present.find, path) is not None:
        return None
    later, followed, position = steps.present, path, steps.last_position
    await device.require_name_index().catch_up_briefly()
    while (found := await _position_touching(device, steps, position, later, (followed, path))) is not None:
        if not (arrivals := await retrying(steps.into, found)):
            break
        place = await retrying(place_in, arrivals[0].after, later, followed)
        for step in arrivals:
            later, followed = step.before, await retrying(place_in, step.before, step.after, place)
            for was, now in ((followed, place), (path, path)):
                if await retrying(step.before.find, was) is not None and await retrying(step.after.find, now) is None:
                    return await state_before(device, steps, step, was)
        position = found - 1
    return None


async def state_before(device: Device, steps: HistorySteps, step: HistoryStep, path: bytes) -> LastState:
    """Describes a path that this step took away."""
    retrying = device.fetcher.retrying
    ino = await retrying(step.before.find, path)
    assert ino is not None
    moved_to = await retrying(path_now, step.before, steps.present, ino)
    went_to = None if moved_to is not None else await retrying(path_now, step.before, step.after, ino)
    authors = Authors(step.writers)
    if len(step.writers) > 1:
        finder = AuthorFinder(step.before, step.after, device.ledger.roster.all_names, step.writers)
        verb = Verb.RENAMED if await retrying(step.after.__contains__, ino) else Verb.REMOVED
        devices, is_certain = await retrying(finder.authors_of, PathChange(verb, ino, path))
        authors = Authors(devices, not is_certain)
    first = step
    if moved_to is None and (await retrying(step.before.__getitem__, ino)).is_directory:
        first, path = await _start_of_removal(device, steps, step, ino, path)
    removal = authors, step.time_ns, moved_to, went_to
    return LastState(first.before.draft.base, ino, path, first.version, first.when, *removal)


async def _start_of_removal(
    device: Device, steps: HistorySteps, first: HistoryStep, directory: Ino, path: bytes
) -> tuple[HistoryStep, bytes]:
    """A long `rm -r` takes several steps, and the last state that has the directory has little left in it."""
    retrying, position = device.fetcher.retrying, first.position - 1
    while (touching := await _position_touching(device, steps, position, first.before, (path,))) is not None:
        if (step := await retrying(steps.at_or_before, touching)) is None:
            break
        places = [await retrying(each.find, path) for each in (step.before, step.after)]
        if first.time_ns - step.time_ns > MAX_PAUSE_NS or places != [directory, directory]:
            break
        trail = FollowedPath(path)
        found = await changes_on_trail(device, (step.before, trail), (step.after, trail), lambda _: Authors(()))
        if any(change.verb is not Verb.REMOVED for change, _ in found.first):
            break
        first, position = step if found.count else first, step.position - 1
    return first, path


async def _position_touching(
    device: Device, steps: HistorySteps, position: int, state: Records, paths: Sequence[bytes]
) -> int | None:
    """Returns the last position, up to that one, whose steps may have changed these paths of the `state` after it."""
    await trio.lowlevel.checkpoint()
    if position >= steps.newest_version:  # The index knows nothing of a state that has not committed.
        return position
    if (number := await device.fetcher.retrying(device.ledger.retained.at_or_before, position)) is None:
        return None
    touching = await device.require_name_index().last_touching(state, paths, number)
    after_snapshots = [each for each in await device.fetcher.retrying(lambda: steps.lone_snapshots) if each <= number]
    return max(filter(None, [touching, *after_snapshots]), default=None)


def path_now(past: Records, present: Records, ino: Ino) -> bytes | None:
    """Returns where a file of a past state is now, if it still exists."""
    other = counterpart(past, present, ino)
    if other is None or (other == ino and present[ino].links < past[ino].links):
        return None  # One of its hard links was deleted.
    return present.path_of(other)
