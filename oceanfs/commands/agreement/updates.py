"""The handlers that list updates and wait for their fate."""

import math
import re

import trio

from oceanfs.api.agreement import GetLastUpdate, GetUpdateStatus, ListPendingUpdates, UpdateStatus
from oceanfs.commands.handlers import Context, handles
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.keys.signed import Digest
from oceanfs.ledger.ledger import UpdateState

MIN_ID_DIGITS = 8
ARRIVAL_WAIT_S = 5


@handles(GetLastUpdate)
async def last_update(context: Context, request: GetLastUpdate) -> str | None:
    publisher = context.device.require_workspace().publisher
    await publisher.publish_durably()
    return None if publisher.last_update is None else publisher.last_update.hex()


@handles(ListPendingUpdates)
async def pending_updates(context: Context, request: ListPendingUpdates) -> tuple[UpdateStatus, ...]:
    waiting = sorted(context.device.ledger.pending, key=lambda update: update.body.time_ns)
    return tuple(_report(context.device, update.id) for update in waiting)


@handles(GetUpdateStatus)
async def update_status(context: Context, request: GetUpdateStatus) -> UpdateStatus:
    device = context.device
    digits = request.id.strip().lower()
    if not re.fullmatch(rf"[0-9a-f]{{{MIN_ID_DIGITS},64}}", digits):
        raise OceanError(
            f"{request.id!r} is not an update's id; give {MIN_ID_DIGITS} or more of its digits, from "
            "`oceanfs-ctl update last`, `update list` or `log --json`."
        )
    if not request.wait:
        return _report(device, _named(device, digits))
    changed, now_s = device.changed, trio.current_time()
    deadline_s = now_s + (math.inf if request.timeout_s is None else max(request.timeout_s, 0))
    arrival_s = now_s + ARRIVAL_WAIT_S  # It may have been written elsewhere a moment ago.
    if await changed.until(lambda: _all_named(device, digits), min(arrival_s, deadline_s)) or arrival_s < deadline_s:
        update = _named(device, digits)
        if await changed.until(lambda: device.ledger.status_of(update) is not UpdateState.TENTATIVE, deadline_s):
            return _report(device, update)
    raise OceanError(f"After {request.timeout_s:g} s that update has not been decided; see `oceanfs-ctl status`.")


def _all_named(device: Device, digits: str) -> set[Digest]:
    return {*device.ledger.pending.named(digits), *device.ledger.chain.updates_named(digits)}


def _named(device: Device, digits: str) -> Digest:
    found = _all_named(device, digits)
    if len(found) > 1:
        raise OceanError(f"{len(found)} updates start with {digits}; give more digits.")
    if not found:
        pruned = ", or its version was dropped" if device.ledger.chain.pruned else ""
        raise OceanError(
            f"This device has not heard of an update {digits}{pruned}; check the id, or `oceanfs-ctl sync`."
        )
    return found.pop()


def _report(device: Device, update: Digest) -> UpdateStatus:
    ledger = device.ledger
    asked, update = update, ledger.pending.successor_of(update)
    number = ledger.chain.number_applying(update)
    stamps = () if number is None else ledger.chain.version(ledger.chain.record_number(number)).body.applied
    writers = [stamp.writer for stamp in stamps if stamp.update == update]
    writers += [ledger.pending[update].body.writer] if update in ledger.pending else []
    fate = ledger.status_of(update) or UpdateState.ABORTED
    return UpdateStatus(asked.hex(), fate.value, ledger.roster.name_of(writers[0]) if writers else None, number)
