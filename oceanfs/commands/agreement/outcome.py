"""What `sync` says when it is done. The first of two devices commits alone, so a commit is not always a second copy."""

from collections.abc import Iterator

import trio

from oceanfs.api.sync import DescribeSync
from oceanfs.api.wording import still_written
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.status.report import status_of
from oceanfs.safety.copies import Copies
from oceanfs.safety.reasons import absences, archive_shortfall, missing_copies, shared_disk
from oceanfs.safety.verdict import FAULTS

SECOND_COPY_WAIT_S, RECOUNT_S = 1.0, 0.01
"""A connected device has a small change moments after it commits, so `sync` waits this long for that."""


@handles(DescribeSync)
async def describe_sync(context: Context, request: DescribeSync) -> tuple[str, ...]:
    census, deadline_s = context.device.census, trio.current_time() + SECOND_COPY_WAIT_S
    while _is_copy_coming(copies := await census.take(request.version)) and trio.current_time() < deadline_s:
        await context.device.changed.wait(trio.current_time() + RECOUNT_S)
    status = await status_of(context)
    unfinished = [still_written(status.unfinished)] if status.unfinished else []
    faults = [f"Warning: {each}" for each in status.cautions if each.kind in (*FAULTS, "mount_lost")]
    return (*_of_copies(copies), *unfinished, *faults)


def _is_copy_coming(copies: Copies) -> bool:
    awaited = (each for each in copies.others if each.is_in_reach and not (each.is_lazy or each.has_version))
    return len(copies.holders) < 2 and any(awaited)


def _of_copies(copies: Copies) -> Iterator[str]:
    if copies.holders == [copies.own] and not copies.is_on_two_disks:
        yield f"Version {copies.version} is committed, but this is the only copy."
        yield from missing_copies(copies)
        yield from archive_shortfall(copies)
        return
    yield f"In step at version {copies.version}."
    if len(copies.holders) > 1 and not copies.is_on_two_disks:
        yield shared_disk(copies.holders)
    yield from absences([each for each in copies.others if not each.is_in_reach and not each.is_lazy])
