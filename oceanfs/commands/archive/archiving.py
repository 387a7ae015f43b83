"""`archive now` and `archive status`: bring the archive up to date, and report on it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import trio

from oceanfs.api.archive import ArchiveNow, ArchiveStatus, GetArchiveStatus, OtherArchive
from oceanfs.commands.handlers import Context, handles
from oceanfs.device import Device
from oceanfs.errors import OceanError, TimedOut
from oceanfs.safety.archive_health import ArchiveHealthCache

STATUS_WAIT_S = 4
COMMIT_WAIT_S = 10


@handles(ArchiveNow)
async def archive_now(context: Context, request: ArchiveNow) -> ArchiveStatus:
    device = context.device
    require_plan(device)
    with trio.move_on_after(math.inf if request.timeout_s is None else max(request.timeout_s, 0)):
        is_committed = await commit_own_work(device)
        async with device.archiver.up_to_date(verify=request.verify):
            return await _report(device, is_stuck=not is_committed)
    raise TimedOut(f"After {request.timeout_s:g} s, archiving goes on; see `oceanfs-ctl archive status`.")


@handles(GetArchiveStatus)
async def archive_status(context: Context, request: GetArchiveStatus) -> ArchiveStatus:
    device = context.device
    await device.archiver.survey(STATUS_WAIT_S)
    others, name_of = [], device.ledger.roster.name_of
    with trio.move_on_after(STATUS_WAIT_S):
        found = [each for each in await device.finder.archives() if each.device != device.id]
        others = [OtherArchive(name_of(each.device), each.need, each.version, each.targets) for each in found]
    is_stuck = any(device.ledger.pending) and not device.can_commit
    return replace(await _report(device, is_stuck=is_stuck), others=tuple(others))


def require_plan(device: Device) -> None:
    if device.archiver.inventory.plan is None:
        raise OceanError("This device has no archive; run `oceanfs-ctl archive set --need K TARGET...` first.")


async def commit_own_work(device: Device) -> bool:
    """Publishes, waits a while, and returns whether all that was pending has been decided."""
    workspace = device.workspace
    if workspace is not None:
        await workspace.fetcher.retrying(workspace.publisher.publish)
    waiting = [each.id for each in device.ledger.pending]
    with trio.move_on_after(COMMIT_WAIT_S):
        await device.changed.until(lambda: not device.can_commit or not any(device.ledger.pending))
    return not any(each in device.ledger.pending for each in waiting)


async def _report(device: Device, *, is_stuck: bool) -> ArchiveStatus:
    health, head = await ArchiveHealthCache().read(device.archiver), device.archiver.repairer.head
    return ArchiveStatus(
        need=health.need if health else None,
        version=health.version if health else None,
        newest=device.ledger.tip.number,
        recoverable=health is not None and health.recoverable,
        can_lose=health.can_lose if health else 0,
        targets=health.each_target if health else (),
        packs=len(head.body.packs) if head else 0,
        bytes=health.bytes if health else 0,
        lacking_blocks=health.lacking_blocks if health else 0,
        has_offloaded=any(device.store.catalog.offloaded()),
        warnings=tuple(_warnings(device, is_stuck)) if health else (),
    )


def _warnings(device: Device, is_stuck: bool) -> Iterator[str]:
    if is_stuck and (device.archiver.leaves_work_out or any(each.body.guard for each in device.ledger.pending)):
        yield "Some changes that have not committed are not archived yet. A transaction is, once it commits."
    roster = device.ledger.roster
    for each in device.archiver.sites:
        if each.device is not None and each.device not in roster:
            yield (
                f"{each.name} has left the volume. Keep `archive` in its state directory until this archive is "
                "complete without it; `oceanfs-ctl archive set` takes that directory, or a copy, as a target."
            )
    if device.archiver.problem is not None:
        yield device.archiver.problem
    if device.archiver.repairer.is_outrun:
        yield (
            "Another copy of this device's state has archived a later version here. Nothing is deleted until this "
            "one has passed it."
        )
    if not any(key.is_exported for key in device.ledger.roster.recovery_keys):
        yield "With no recovery key, nobody can open the archive. Run `oceanfs-ctl key export FILE` on an admin."
