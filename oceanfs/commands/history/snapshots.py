"""The handlers that make, delete and list named snapshots."""

import os

from oceanfs.api.history import CreateSnapshot, DeleteSnapshot, ListSnapshots, Snapshot
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.times import local_time
from oceanfs.volume.snapshots import PastState, list_snapshots


@handles(CreateSnapshot)
async def create_snapshot(context: Context, request: CreateSnapshot) -> Snapshot:
    workspace = context.device.require_workspace()
    past = await workspace.fetcher.retrying(workspace.create_snapshot, request.name, request.when)
    await workspace.publisher.publish_durably()
    return _snapshot(os.fsencode(request.name), past)


@handles(DeleteSnapshot)
async def delete_snapshot(context: Context, request: DeleteSnapshot) -> None:
    workspace = context.device.require_workspace()
    await workspace.fetcher.retrying(workspace.delete_snapshot, request.name)
    await workspace.publisher.publish_durably()


@handles(ListSnapshots)
async def snapshots(context: Context, request: ListSnapshots) -> tuple[Snapshot, ...]:
    workspace = context.device.require_workspace()
    found = await workspace.fetcher.retrying(list_snapshots, workspace.working.layers.shared)
    return tuple(_snapshot(name, found[name]) for name in sorted(found, key=lambda name: found[name].time_ns))


def _snapshot(name: bytes, past: PastState) -> Snapshot:
    return Snapshot(os.fsdecode(name), local_time(past.time_ns), past.version)
