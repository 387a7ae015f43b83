"""`archive now` and `archive status`: bring the archive up to date, and report on it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import trio

from oceanfs.api.archive import ArchiveNow, ArchiveStatus, GetArchiveStatus, OtherArchive, SharedArchive
from oceanfs.archive.site_group import for_each
from oceanfs.commands.archive.inheriting import InheritedArchive
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.nested_places import NestedPlace, places_in, running_below
from oceanfs.device import Device
from oceanfs.errors import OceanError, TimedOut
from oceanfs.safety.archive_health import ArchiveHealthCache

STATUS_WAIT_S = 4
COMMIT_WAIT_S = 10


@handles(ArchiveNow)
async def archive_now(context: Context, request: ArchiveNow) -> ArchiveStatus:
    with trio.move_on_after(math.inf if request.timeout_s is None else max(request.timeout_s, 0)):
        return await _archive_downward(context, verify=request.verify)
    raise TimedOut(f"After {request.timeout_s:g} s, archiving goes on; see `oceanfs-ctl archive status`.")


async def _archive_downward(context: Context, *, verify: bool) -> ArchiveStatus:
    """Archives a folder, and then each one inside it. One of those that fails does not keep the rest waiting."""
    device, failures = context.device, []
    await catch_up_with_parent(context)
    require_plan(device)
    is_committed = await commit_own_work(device)
    async with device.archiver.up_to_date(verify=verify):
        report = await _report(device, is_stuck=not is_committed)

    def have_joined() -> bool:
        return all(each.context or each.failure or not each.is_shown for each in places_in(context))

    await context.nested.changed.until(have_joined, trio.current_time() + COMMIT_WAIT_S)
    for place in places_in(context):
        try:
            if place.context is not None:
                report = _including(report, place, await _archive_downward(place.context, verify=verify))
            elif place.is_shown:
                raise OceanError(place.absence)
        except OceanError as error:
            failures += [f"The rest is archived, but {place.title} is not. {error}"] * place.is_shown
    if failures:
        raise OceanError(failures[0])
    return report


async def catch_up_with_parent(context: Context) -> None:
    """Has a nested folder take its parent's targets now, and waits a while for it to take the recovery keys."""
    if context.parent is not None:
        device, inherited = context.device, context.part(InheritedArchive)
        await inherited.catch_up()
        if inherited.problem is not None:
            raise OceanError(inherited.problem)
        deadline_s = trio.current_time() + COMMIT_WAIT_S
        await device.changed.until(lambda: device.census.takes_all_keys(device.ledger.roster), deadline_s)


@handles(GetArchiveStatus)
async def archive_status(context: Context, request: GetArchiveStatus) -> ArchiveStatus:
    device = context.device
    await survey_downward(context, STATUS_WAIT_S)
    others, name_of = [], device.ledger.roster.name_of
    with trio.move_on_after(STATUS_WAIT_S):
        found = [each for each in await device.finder.archives() if each.device != device.id]
        others = [OtherArchive(name_of(each.device), each.need, each.version, each.targets) for each in found]
    return replace(await _report_downward(context), others=tuple(others))


async def survey_downward(context: Context, timeout_s: float) -> None:
    await for_each([context, *running_below(context)], lambda each: each.device.archiver.survey(timeout_s))


async def _report_downward(context: Context) -> ArchiveStatus:
    device = context.device
    report = await _report(device, is_stuck=any(device.ledger.pending) and not device.can_commit)
    if context.parent is not None and (problem := context.part(InheritedArchive).problem) is not None:
        report = replace(report, warnings=(*report.warnings, f"It keeps its former targets. {problem}"))
    for place in places_in(context) if report.need is not None else ():
        report = _including(report, place, None if place.context is None else await _report_downward(place.context))
    return report


def _including(report: ArchiveStatus, place: NestedPlace, inner: ArchiveStatus | None) -> ArchiveStatus:
    """Adds the report on a shared directory, or with None the fact that its folder does not run here."""
    if not place.is_shown:
        return report
    if inner is None:
        shared = (*report.shared, SharedArchive(place.name, None, None, recoverable=False, can_lose=0))
        return replace(report, recoverable=False, can_lose=0, warnings=(*report.warnings, place.absence), shared=shared)
    own = SharedArchive(place.name, inner.version, inner.newest, inner.recoverable, inner.can_lose)
    by_name, targets = {each.name: each for each in inner.targets}, []
    for each in report.targets:
        other = by_name.get(each.name, replace(each, complete=each.leaving and each.complete, bytes=0))
        is_complete, problem = each.complete and other.complete, each.problem or other.problem
        targets.append(replace(each, complete=is_complete, bytes=each.bytes + other.bytes, problem=problem))
    return replace(
        report,
        recoverable=report.recoverable and inner.recoverable,
        can_lose=min(report.can_lose, inner.can_lose),
        targets=tuple(targets),
        packs=report.packs + inner.packs,
        bytes=report.bytes + inner.bytes,
        lacking_blocks=report.lacking_blocks + inner.lacking_blocks,
        has_offloaded=report.has_offloaded or inner.has_offloaded,
        warnings=(
            *report.warnings,
            *(f"In {place.title}: {each}" for each in inner.warnings if each not in report.warnings),
        ),
        shared=(*report.shared, own, *(replace(each, name=f"{place.name}/{each.name}") for each in inner.shared)),
    )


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
    if not device.census.takes_all_keys(roster):
        yield "A recovery key does not open it yet. That takes an admin, and a majority of the devices that vote."
    elif not device.census.has_exported_key:
        yield "With no recovery key, nobody can open the archive. Run `oceanfs-ctl key export FILE` on an admin."
