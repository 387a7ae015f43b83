"""The library's watch. The watcher says where it is with each call, so nothing is kept or queued for it."""

from contextlib import suppress

import trio

from oceanfs.api.library import AwaitEvents, EventPage
from oceanfs.api.library_results import Version
from oceanfs.api.mount_table import encode_path
from oceanfs.commands.caller import Caller
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.history.results import PAGE_S, as_change
from oceanfs.commands.library.lookup import Lookup, version_result
from oceanfs.commands.library.shared_paths import refuse_shared_now, shared_paths
from oceanfs.device import Device
from oceanfs.errors import Expired, NoSuchVersion, NotLocal
from oceanfs.history.version import VersionRecord
from oceanfs.keys.signed import Signed
from oceanfs.transfer.differences import STEP_INODES, step_of_changes
from oceanfs.volume.describe import Describer
from oceanfs.volume.records import Records
from oceanfs.volume.where import Missing


@handles(AwaitEvents)
async def watch(context: Context, request: AwaitEvents, caller: Caller[EventPage]) -> Version:
    device, wanted = context.device, encode_path(request.path)
    lookup, chain = Lookup(device, Missing.WAIT, request.timeout_s), device.ledger.chain
    deadline_s, has_event = trio.current_time() + lookup.timeout_s, False
    reached = await lookup.get(chain.version, min(request.after.number, chain.tip.number))
    if reached.id.hex() != request.after.vguid:
        raise _abandoned(request.after.number)
    while True:
        await lookup.get(refuse_shared_now, context, [wanted + b"/"])
        await device.changed.until_changed(lambda: chain.tip.version.id, reached.id, deadline_s)
        if (newest := chain.tip.version).id == reached.id:
            break
        await lookup.let_mount_follow()
        while not has_event and reached.id != newest.id:
            reached, has_event = await _step(device, lookup, reached, wanted, caller)
        if has_event:
            # Whatever cannot be added at once is left for the next call, which meets the error again.
            lookup.waits, deadline_s = False, trio.current_time() + PAGE_S
            with suppress(NotLocal, NoSuchVersion):
                while reached.id != newest.id and trio.current_time() < deadline_s:
                    reached, _ = await _step(device, lookup, reached, wanted, caller)
        if has_event or trio.current_time() >= deadline_s:
            break
    return version_result(device, reached)


async def _step(
    device: Device, lookup: Lookup, old: Signed[VersionRecord], path: bytes, caller: Caller[EventPage]
) -> tuple[Signed[VersionRecord], bool]:
    """Sends the changes up to the next kept version. Returns that version, and whether they made an event."""
    chain, retained, number = device.ledger.chain, device.ledger.retained, old.body.number
    new = await lookup.get(chain.version, min(number + 1, chain.tip.number))
    if new.body.previous != old.id:
        raise _abandoned(number)
    if retained.is_kept(number):  # as in `log`, what was thinned shows with the next version that is kept
        new = await lookup.get(chain.version, next(retained.numbers(number + 1, chain.tip.number + 1)))
    elif new.body.root.name != old.body.root.name:
        raise Expired(f"Version {number} is no longer kept; read what is there now, and watch anew.")
    before, after, first, is_event = lookup.tree(old), lookup.tree(new), 1, not path
    hidden = await lookup.get(lambda: tuple(shared_paths(chain.roster_at(new.body.number), Records(after))))
    while changes := await lookup.get(step_of_changes, before, after, first):
        described = await lookup.get(Describer(before, after).describe, changes)
        shown = (each for each in described if not each.path.startswith(hidden))  # A hidden copy is emptied in time.
        if found := [as_change(change) for change in shown if change.touches(path)]:
            is_event = True
            await caller.emit(EventPage(tuple(found)))
        if len(changes) < STEP_INODES:
            break
        first = changes[-1].ino + 1
        await trio.lowlevel.checkpoint()
    if is_event:
        author = next((stamp.writer for stamp in new.body.applied), new.body.proposer)
        name = device.ledger.roster.name_of(author)
        await caller.emit(EventPage((), version_result(device, new), name))
    await trio.lowlevel.checkpoint()
    return new, is_event


def _abandoned(number: int) -> NoSuchVersion:
    return NoSuchVersion(f"That version {number} is not in this history; read what is there now, and watch anew.")
