"""Finds the folder that has a path's past. That is the parent until a directory is shared, and then the nested folder.

Each folder numbers its own versions, so a state of one is found in another by its time.
"""

import os
import time
from contextlib import suppress
from dataclasses import dataclass

from oceanfs.api.mount_table import encode_path
from oceanfs.api.nested_history import GetVguid, LocatePast, LocateShare, PastPlace
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.nesting.shared_directories import SharedDirectories
from oceanfs.errors import OceanError
from oceanfs.history.roster import NestedFolder
from oceanfs.volume.describe import is_within
from oceanfs.volume.inode import ROOT, Ino
from oceanfs.volume.nesting_marks import emptying_of, find_mark, has_switched
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import PastState
from oceanfs.volume.when import BadWhen, Moment, VersionNumber, moment_text, parse_when


class NestedAbsent(OceanError):
    """A shared directory's content cannot be had: its folder does not run here, or has dropped that state."""


@dataclass(frozen=True, slots=True)
class PathAtTime:
    """A path of one folder, at a WHEN of that folder or now."""

    context: Context
    path: bytes
    when: str | None

    def as_result(self) -> PastPlace:
        return PastPlace(str(self.context.state.path), os.fsdecode(self.path), self.when)


@handles(LocatePast)
async def locate_past(context: Context, request: LocatePast) -> PastPlace:
    return (await holder_of(PathAtTime(context, encode_path(request.path), request.when))).as_result()


@handles(LocateShare)
async def locate_share(context: Context, request: LocateShare) -> PastPlace | None:
    if (outer := await in_parent(PathAtTime(context, encode_path(request.path), None))) is None:
        return None
    parent, now_ns = outer.context.device, time.time_ns()
    founded_ns = await context.device.fetcher.retrying(context.device.ledger.chain.time_of, 0, now_ns)
    last = await parent.fetcher.retrying(parent.ledger.chain.last_at, founded_ns, now_ns)
    return None if last is None else PathAtTime(outer.context, outer.path, str(last.body.number)).as_result()


@handles(GetVguid)
async def get_vguid(context: Context, request: GetVguid) -> str:
    device = context.device
    await device.fetcher.retrying(device.require_workspace().timeline.version, request.version)
    return (await device.fetcher.retrying(device.ledger.chain.version, request.version)).id.hex()


async def holder_of(asked: PathAtTime) -> PathAtTime:
    """A WHEN is the asked folder's own if it can be. A version's number is another's only from before the share."""
    context = asked.context
    if context.parent is None and not context.device.ledger.roster.nested:
        return asked
    parsed = None if asked.when is None else parse_when(asked.when, 0)
    try:
        past = await _state(asked)
    except BadWhen:
        if not isinstance(parsed, VersionNumber | Moment) and (inner := await _known_inside(asked)) is not None:
            return inner
        if (outer := await _known_outside(asked, only_before_share=isinstance(parsed, VersionNumber))) is not None:
            return outer
        raise
    found = await _inward(asked, past)
    if found is asked and context.parent is not None and isinstance(parsed, VersionNumber | Moment):
        is_blank = not await _has_content(context, past)
        if is_blank or (isinstance(parsed, VersionNumber) and not await _has_path(asked)):
            outer = await _known_outside(asked, only_before_share=True)
            return outer if outer is not None and (is_blank or await _has_path(outer)) else asked
    return found


async def shown_in_place(outer: PathAtTime, past: PastState, directory: Ino) -> PathAtTime | None:
    """Returns the root of the nested folder that stood for a directory in that state, if one did."""
    context, retrying = outer.context, outer.context.device.fetcher.retrying
    for folder in (each for each in context.device.ledger.roster.nested if each.directory == directory):
        is_here = outer.when is None
        if is_here and not context.part(SharedDirectories).covers(folder):
            continue
        if not is_here and await retrying(find_mark, past.tree, folder.volume) is not None:
            continue  # Its content had come back.
        nested = context.nested.running.get(folder.volume)
        if nested is None or nested.device.workspace is None:
            if is_here or await retrying(_has_left, context, past, folder):
                raise NestedAbsent("That shared directory is not open on this device; see `oceanfs-ctl status`.")
            continue
        if outer.when is None:
            return PathAtTime(nested, b"", None)
        if beside := await nested.device.fetcher.retrying(nested.device.workspace.state_beside, past, outer.when):
            return PathAtTime(nested, b"", beside[0])
        inner = PathAtTime(nested, b"", outer.when if outer.when.startswith("@") else moment_text(past.time_ns))
        if await retrying(emptying_of, past.tree, folder.volume) and not folder.ended:  # The parent's copy is empty.
            root = await nested.device.fetcher.retrying(Records((await _state(inner)).tree).__getitem__, ROOT)
            if not root.children:
                raise NestedAbsent("That shared directory has kept no version from that time; choose a later one.")
            return inner
    return None


async def in_parent(inner: PathAtTime) -> PathAtTime | None:
    """Returns the same path and WHEN in the parent, unless there is none or the directory has been deleted."""
    if (parent := inner.context.parent) is None or parent.device.workspace is None:
        return None
    folder = parent.device.ledger.roster.nested_folder(inner.context.device.ledger.tip.volume)
    present = parent.device.workspace.working.layers.shared
    if (
        folder is None
        or (top := await parent.device.fetcher.retrying(place_of, Ino(folder.directory), present)) is None
    ):
        return None
    return PathAtTime(parent, b"/".join(filter(None, (top, inner.path))), inner.when)


async def _inward(place: PathAtTime, past: PastState) -> PathAtTime:
    """The path may be as it was then, or as it is now."""
    device, then = place.context.device, Records(past.tree)
    for folder in device.ledger.roster.nested:
        for records in (then, device.require_workspace().working.layers.shared):
            top = await device.fetcher.retrying(place_of, Ino(folder.directory), records)
            if not top or not is_within(place.path, top):
                continue
            is_that_one = await device.fetcher.retrying(then.find, top) in (None, folder.directory)
            if is_that_one and (root := await shown_in_place(place, past, Ino(folder.directory))) is not None:
                inner = PathAtTime(root.context, place.path[len(top) + 1 :], root.when)
                return await _inward(inner, await _state(inner))
    return place


async def _known_inside(place: PathAtTime) -> PathAtTime | None:
    """Looks for a snapshot's name or a VGUID in the nested folders that the path is in."""
    device = place.context.device
    for folder in device.ledger.roster.nested:
        top = await device.fetcher.retrying(
            place_of, Ino(folder.directory), device.require_workspace().working.layers.shared
        )
        if top and is_within(place.path, top) and (nested := place.context.nested.running.get(folder.volume)):
            inner = PathAtTime(nested, place.path[len(top) + 1 :], place.when)
            with suppress(BadWhen):
                return await _inward(inner, await _state(inner))
            if (deeper := await _known_inside(inner)) is not None:
                return deeper
    return None


async def _known_outside(place: PathAtTime, *, only_before_share: bool) -> PathAtTime | None:
    if (outer := await in_parent(place)) is not None:
        with suppress(BadWhen):
            found = await holder_of(outer)
            if not (only_before_share and found.context.state.path.is_relative_to(place.context.state.path)):
                return found
    return None


async def _state(place: PathAtTime) -> PastState:
    workspace = place.context.device.require_workspace()
    return await workspace.fetcher.retrying(workspace.state_at, place.when)


async def _has_path(place: PathAtTime) -> bool:
    return await place.context.device.fetcher.retrying(Records((await _state(place)).tree).find, place.path) is not None


async def _has_content(nested: Context, past: PastState) -> bool:
    """A nested folder is empty from its founding until the directory's content is carried in."""
    return await nested.device.fetcher.retrying(find_mark, past.tree, nested.device.ledger.tip.volume) is not None


def _has_left(context: Context, past: PastState, folder: NestedFolder) -> bool:
    members = context.device.ledger.roster.members
    return any(has_switched(Records(past.tree), folder.volume, each.id) for each in members) or bool(
        emptying_of(past.tree, folder.volume)
    )


def place_of(directory: Ino, records: Records) -> bytes | None:
    return records.path_of(directory) if directory in records else None
