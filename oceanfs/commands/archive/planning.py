"""`archive set`: tries each target, and then hands the new plan to the archiver."""

from collections.abc import Mapping, Sequence

import trio

from oceanfs.archive.bucket import BucketAccess
from oceanfs.archive.directory import DirectoryTarget
from oceanfs.archive.objects import new_id
from oceanfs.archive.site import ArchiveSite
from oceanfs.archive.site_group import for_each
from oceanfs.archive.target import TargetError
from oceanfs.archiver.inventory import ArchivePlan, Destination
from oceanfs.device import Device
from oceanfs.errors import Invalid, OceanError

MAX_TARGETS = 16
TRIAL_S = 30


async def try_plan(
    device: Device, need: int, targets: Sequence[Destination], accesses: Mapping[str, BucketAccess]
) -> tuple[ArchivePlan, dict[Destination, ArchiveSite]]:
    """A target that is in use already may be away. A new one, or one with new credentials, must take an object."""
    archiver, peers = device.archiver, device.peers
    if not 1 <= need <= len(targets) <= MAX_TARGETS:
        raise Invalid(f"Give 1 to {MAX_TARGETS} targets, and a --need from 1 to their number.")
    if twice := [each.name for place, each in enumerate(targets) if each in targets[:place]]:
        raise Invalid(f"{twice[0]} is given twice; give each target once.")
    old = archiver.inventory.plan or ArchivePlan(need, (), ())
    leaving = [each for each in (*old.targets, *old.leaving) if each not in targets]
    sites = {each: archiver.site_for(each, accesses.get(each.key)) for each in (*targets, *leaving)}
    probes, called = {each: f"{new_id().hex()}.probe" for each in targets}, peers.always_called
    peers.keep_calling(called | {each.device for each in targets if each.device is not None})
    try:
        await for_each(targets, lambda each: _probe(sites[each], probes[each]))
        for each in targets:
            is_unchanged = each in old.targets and accesses.get(each.key) == archiver.accesses.get(each.key)
            if sites[each].refusal is not None and not is_unchanged:
                raise OceanError(f"The target {each.name} {sites[each].refusal}; put that right, or leave it out.")
        with trio.move_on_after(TRIAL_S):
            await for_each(sites.values(), ArchiveSite.survey)
        for other, site in sites.items():
            for each in (each for each in targets if each != other and site.entry(probes[each])):
                if other in targets:
                    raise Invalid(f"{each.name} and {other.name} are the same place; give each target once.")
                leaving.remove(other)  # emptying it would empty the target
    finally:
        peers.keep_calling(called)
        with trio.move_on_after(TRIAL_S, shield=True):
            await for_each(
                (each for each in targets if not sites[each].refusal), lambda each: sites[each].delete(probes[each])
            )
    return ArchivePlan(need, tuple(targets), tuple(leaving)), {each: sites[each] for each in targets}


async def _probe(site: ArchiveSite, name: str) -> None:
    with trio.move_on_after(TRIAL_S):
        try:
            if isinstance(site.target, DirectoryTarget):
                await site.target.create()
        except TargetError as refusal:
            site.refusal = refusal
        else:
            await site.put(name, b"\0")
        return
    site.refusal = TargetError("does not answer in time")
