"""`archive set`: tries each target, and then hands the new plan to the archiver."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import trio

from oceanfs.api.archive import SetArchive
from oceanfs.api.call import ControlClient
from oceanfs.api.mount_table import mounts
from oceanfs.api.status import GetStatus
from oceanfs.archive.bucket import SCHEME, bucket_url
from oceanfs.archive.mounted_directory import MountedDirectory
from oceanfs.archive.objects import new_id
from oceanfs.archive.s3.access import BucketAccess
from oceanfs.archive.site import NOT_ASKED, ArchiveSite
from oceanfs.archive.site_group import for_each
from oceanfs.archive.target import TargetError, TargetFull
from oceanfs.archiver.inventory import ArchivePlan, Destination
from oceanfs.commands.handlers import Context, handles
from oceanfs.device import Device
from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import Invalid, OceanError
from oceanfs.statedir.directory import write_private
from oceanfs.syscalls import sync_directory

MAX_TARGETS = 16
TRIAL_S = 30


@dataclass(frozen=True, slots=True)
class _Credentials:
    by_target: dict[str, BucketAccess]


def open_archive(context: Context) -> None:
    """Has the archiver follow its stored plan, if it has one, with its top folder's stored credentials."""
    if (archiver := context.device.archiver).inventory.plan is not None:
        with suppress(FileNotFoundError, Malformed):  # each bucket then says that it needs them
            archiver.accesses = decode(_Credentials, context.state.top.credentials_file.read_bytes()).by_target
        for key, access in archiver.accesses.items():
            with suppress(OceanError):  # 0.1.0 saved no route, and reached such a bucket by the daemon's variables
                archiver.accesses[key] = access if access.route else access.routed_by(os.environ)
        archiver.open()


@handles(SetArchive)
async def set_archive(context: Context, request: SetArchive) -> None:
    if context.parent is not None:
        await set_archive(context.parent, request)
        return
    device = context.device
    archiver = device.archiver
    device.require_member()
    if device.member.lazy:
        raise OceanError("A lazy device does not hold everything; run this on one that does.")
    async with context.locks[SetArchive]:
        access = request.access
        destinations = [_destination(context, each, access) for each in request.targets]
        for each in (each for each in request.targets if each.startswith("/")):
            await trio.to_thread.run_sync(_refuse_other_mount, device, each, abandon_on_cancel=True)
        accesses = archiver.accesses | {each.key: access for each in destinations if each.endpoint and access}
        plan, sites = await try_plan(context, request.need, destinations, accesses)
        used = {each.key for each in (*plan.targets, *archiver.sites)}
        archiver.accesses = {key: each for key, each in accesses.items() if key in used}
        if archiver.accesses:
            write_private(context.state.credentials_file, encode(_Credentials(archiver.accesses)))
            sync_directory(context.state.path)
        else:
            context.state.credentials_file.unlink(missing_ok=True)
        await archiver.adopt(plan, sites)


def _destination(context: Context, text: str, access: BucketAccess | None) -> Destination:
    device = context.device
    if text.startswith(SCHEME):
        url = bucket_url(text)
        known = next((each for each in device.archiver.sites if each.name == url), Destination(url))
        return known if access is None else Destination(url, endpoint=access.endpoint)
    if text.startswith("/"):
        context.state.require_outside(text)
        if not text.isprintable():
            raise Invalid(f"{text!r} has characters that cannot be shown; choose another directory.")
        return Destination(text)
    member = next((each for each in device.ledger.roster.members if each.name == text), None)
    if member is None:
        raise OceanError(f"The volume has no device named {text!r}; for a directory, write {'./' + text!r}.")
    if member.id == device.id:
        raise OceanError(f"This device is {text}; name another, or a directory.")
    return Destination(text, member.id)


def _refuse_other_mount(device: Device, path: str) -> None:
    """Refuses a path in another device's mount of this volume, where the archive would archive itself without end."""
    for mounted in (each for each in mounts() if Path(path).is_relative_to(each.mountpoint)):
        try:
            volume = ControlClient(mounted.state).call(GetStatus()).volume
        except OceanError:
            continue
        if volume == device.archiver.owner.volume.hex():
            raise Invalid(f"{path!r} is inside this volume, as another device mounts it; choose a place outside.")


async def try_plan(
    context: Context, need: int, targets: Sequence[Destination], accesses: Mapping[str, BucketAccess]
) -> tuple[ArchivePlan, dict[Destination, ArchiveSite]]:
    """A target that is in use already may be away. A new one must take an object, give it back, list and delete it.

    New credentials are taken though the bucket is full or deletes nothing, since offloaded files may depend on them.
    """
    archiver, peers = context.device.archiver, context.device.peers
    if not 1 <= need <= len(targets) <= MAX_TARGETS:
        raise Invalid(f"Give 1 to {MAX_TARGETS} targets, and a --need from 1 to their number.")
    if twice := [each.name for place, each in enumerate(targets) if each in targets[:place]]:
        raise Invalid(f"{twice[0]} is given twice; give each target once.")
    old = archiver.inventory.plan or ArchivePlan(need, (), ())
    leaving = [each for each in (*old.targets, *old.leaving) if each not in targets]
    sites = {each: archiver.site_for(each, accesses.get(each.key)) for each in (*targets, *leaving)}
    are_same = {each for each in old.targets if accesses.get(each.key) == archiver.accesses.get(each.key)}
    new = [each for each in targets if each not in are_same]
    probes, called = {each: f"{new_id().hex()}.probe" for each in targets}, peers.always_called
    peers.keep_calling(called | {each.device for each in targets if each.device is not None})
    try:
        paths = [Path(each.name) for each in targets]
        await for_each(targets, lambda each: _probe(sites[each], probes[each], context.state.path, paths))
        for each in new:
            if not (each in old.targets and isinstance(sites[each].refusal, TargetFull)):
                _require_well(sites[each], sites[each].refusal)
        with trio.move_on_after(TRIAL_S):
            await for_each(sites.values(), ArchiveSite.survey)
        for each in new:
            _require_well(sites[each], None if sites[each].failure == NOT_ASKED else sites[each].failure)
        for other, site in sites.items():
            for each in (each for each in targets if each != other and site.entry(probes[each])):
                if other in targets:
                    raise Invalid(f"{each.name} and {other.name} are the same place; give each target once.")
                leaving.remove(other)  # emptying it would empty the target
    finally:
        probed = [each for each in targets if sites[each].writes]
        with trio.move_on_after(TRIAL_S, shield=True):
            await for_each(probed, lambda each: sites[each].delete(probes[each]))
        peers.keep_calling(called)
    for each in (each for each in targets if each not in old.targets):
        _require_well(sites[each], sites[each].delete_refusal and sites[each].problem)
    return ArchivePlan(need, tuple(targets), tuple(leaving)), {each: sites[each] for each in targets}


async def _probe(site: ArchiveSite, name: str, state: Path, all_targets: Sequence[Path]) -> None:
    with trio.move_on_after(TRIAL_S):
        try:
            if isinstance(site.target, MountedDirectory):
                await site.target.create_if_mounted(state, all_targets)
        except TargetError as refusal:
            site.refusal = refusal
        else:
            if await site.put(name, b"\0"):
                site.refusal = await _why_unreadable(site, name)
        return
    site.refusal = TargetError("does not answer in time")


async def _why_unreadable(site: ArchiveSite, name: str) -> TargetError | None:
    try:
        is_kept = await site.target.get(f"{site.owner.folder}/{name}", 0, 1) == b"\0"
    except TargetError as refusal:
        return refusal
    return None if is_kept else TargetError("does not give back what it is given")


def _require_well(site: ArchiveSite, cause: TargetError | str | None) -> None:
    if cause is not None:
        raise OceanError(f"The target {site.name} {cause}; put that right, or leave it out.")
