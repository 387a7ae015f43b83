"""Lists, for `log`, the work that waits to commit on a device which cannot commit at present."""

import os

import trio

from oceanfs.api.history import Authors, LogEntry, PendingLogPage, ReadPendingLog
from oceanfs.api.mount_table import encode_path
from oceanfs.btree.tree import Tree
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.history.logged_actions import logged_actions
from oceanfs.commands.history.results import PAGE_S, as_change
from oceanfs.commands.history.trail_changes import changes_on_trail, snapshots_changed
from oceanfs.commands.times import local_time
from oceanfs.device import Device
from oceanfs.history.update import Update
from oceanfs.keys.signed import Signed
from oceanfs.volume.followed_path import FollowedPath
from oceanfs.volume.records import Records


@handles(ReadPendingLog)
async def read_pending_log(context: Context, request: ReadPendingLog) -> PendingLogPage:
    device, workspace = context.device, context.device.require_workspace()
    if device.can_commit and request.before is None:
        return PendingLogPage((), None)
    wanted, retrying = encode_path(request.path), device.fetcher.retrying
    present = Records((await retrying(workspace.present)).tree)
    updates = [each for each in device.ledger.pending.ready if not each.body.guard][: request.before]
    entries, deadline_s = list[LogEntry](), trio.current_time() + PAGE_S
    while updates and (trio.current_time() < deadline_s or not entries):
        update = updates.pop()
        then, now = (
            Records(Tree.opened(workspace.node_store, root)) for root in (update.body.before, update.body.after)
        )
        trail = await retrying(FollowedPath(wanted).earlier, present, now)
        if trail.paths and ((entry := await _entry(device, update, then, now, trail)).changes or not wanted):
            entries.append(entry)
        await trio.lowlevel.checkpoint()
    return PendingLogPage(tuple(entries), len(updates) or None)


async def _entry(device: Device, update: Signed[Update], then: Records, now: Records, trail: FollowedPath) -> LogEntry:
    writer, retrying = device.ledger.roster.name_of(update.body.writer), device.fetcher.retrying
    earlier_trail = await retrying(trail.earlier, now, then)
    found = await changes_on_trail(device, (then, earlier_trail), (now, trail), lambda _: Authors((writer,)))
    return LogEntry(
        version=None,
        vguid=None,
        time=local_time(update.body.time_ns),
        device=writer,
        joined=None,
        snapshots=await retrying(snapshots_changed, then.draft.base, now.draft.base),
        changes=tuple(as_change(each) for each, _ in found.first),
        change_count=found.count,
        since=device.ledger.tip.number,
        updates=(update.id.hex(),),
        path=os.fsdecode(trail.paths[0]),
        authors=tuple(authors for _, authors in found.first),
        when=f"@{local_time(update.body.time_ns)}" if update.body.writer == device.id else None,
        actions=await retrying(logged_actions, then, now, trail.paths[0], is_one_step=True),
    )
