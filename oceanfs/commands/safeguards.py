"""Lists the past that this device keeps against a mistake or an attack, and lets an admin confirm or undo its loss."""

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import count

from oceanfs.api.retention import ConfirmLosses, GuardedPast, UndoLosses, Undone
from oceanfs.blocks.names import MissingBlock
from oceanfs.btree.tree import Tree
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.motions import until_committed
from oceanfs.commands.times import local_time
from oceanfs.device import Device
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.motion import Ruling
from oceanfs.history.safeguard import REVIEW_NS, Loss
from oceanfs.volume.purge_marks import forget_marks
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import PastState, add_snapshot, find_snapshot, list_snapshots
from oceanfs.workspace.workspace import Workspace

DROPPED_HISTORY, PURGE = "dropped_history", "purge"


def guarded_past(device: Device) -> Iterator[GuardedPast]:
    local, name_of, listed = device.ledger.retained.local, device.ledger.roster.name_of, set[bytes]()
    for drop in local.deferred:
        who = "a device" if drop.device is None else name_of(drop.device)
        yield GuardedPast(DROPPED_HISTORY, who, drop.kept_from, *_times(drop.until_ns, REVIEW_NS))
    for known in device.ledger.retained.purges.waiting:
        times = _times(known.until_ns, REVIEW_NS)
        yield GuardedPast(PURGE, name_of(known.purge.device), known.purge.number, *times, whole_versions=known.unlisted)
    for each in sorted(local.safeguards, key=lambda each: each.number):
        names = None
        if each.loss is Loss.DELETED_SNAPSHOT and device.workspace is not None:
            with suppress(MissingBlock, Malformed):
                names = sorted(_lost_snapshots(device, device.workspace, each.number).keys() - listed)
                listed.update(names)
        if names != []:
            times, snapshots = _times(each.until_ns, each.loss.kept_for_ns), tuple(map(os.fsdecode, names or ()))
            yield GuardedPast(each.loss.value, name_of(each.device), each.number, *times, snapshots)


def _times(until_ns: int, kept_for_ns: int) -> tuple[str, str]:
    return local_time(max(until_ns - kept_for_ns, 0)), local_time(until_ns)


@handles(ConfirmLosses)
async def confirm_losses(context: Context, request: ConfirmLosses) -> None:
    device = context.device
    await until_committed(device, device.motions.move(Ruling(request.up_to, None)))


@handles(UndoLosses)
async def undo_losses(context: Context, request: UndoLosses) -> Undone:
    device, local = context.device, context.device.ledger.retained.local
    device.motions.require_admin()
    workspace, names = device.require_workspace(), list[bytes]()
    for each in local.safeguards:
        if each.loss is Loss.DELETED_SNAPSHOT:
            names += await workspace.fetcher.retrying(_bring_back, device, workspace, each.number)
    waiting = device.ledger.retained.purges.outstanding
    if waiting:
        await workspace.fetcher.retrying(_forget_marks, workspace, len(device.ledger.retained.purges.done))
    await workspace.publisher.publish_durably()
    if local.deferred or waiting:
        up_to, floor = (local.deferred[-1].kept_from, local.floor) if local.deferred else (0, 0)
        await until_committed(device, device.motions.move(Ruling(up_to, floor, tuple(each.number for each in waiting))))
    return Undone(bool(local.deferred), len(waiting), tuple(map(os.fsdecode, names)))


def _forget_marks(workspace: Workspace, standing: int) -> None:
    with workspace.working.layers.change():
        forget_marks(workspace.working.layers.shared, standing)


def _lost_snapshots(device: Device, workspace: Workspace, number: int) -> dict[bytes, PastState]:
    """Returns the snapshots of a version whose states no snapshot has now."""
    then = Records(
        Tree.opened(workspace.node_store, device.ledger.retained.root_of(device.ledger.chain.version(number)))
    )
    now = {(past.time_ns, past.tree.root) for past in list_snapshots(workspace.working.layers.shared).values()}
    return {name: past for name, past in list_snapshots(then).items() if (past.time_ns, past.tree.root) not in now}


def _bring_back(device: Device, workspace: Workspace, number: int) -> list[bytes]:
    """A snapshot whose name has been taken meanwhile gets a number after it. One that was purged is replaced."""
    layers, names = workspace.working.layers, list[bytes]()
    lost = _lost_snapshots(device, workspace, number)
    with layers.change():
        for name, past in lost.items():
            choices = (b"%s-%d" % (name, suffix) if suffix > 1 else name for suffix in count(1))
            taken = ((each, find_snapshot(layers.shared, each)) for each in choices)
            names.append(next(each for each, now in taken if now is None or now.time_ns == past.time_ns))
            add_snapshot(layers.shared, names[-1], past)
    return names
