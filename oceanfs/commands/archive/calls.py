"""The calls about the archive."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import trio

from oceanfs.api.archive_results import ArchiveStatus, ArchiveTarget, Offloaded, OtherArchive
from oceanfs.api.client import Client
from oceanfs.api.location import mounts
from oceanfs.archive.bucket import SCHEME, BucketAccess, bucket_url
from oceanfs.archive.objects import Pack, version_in
from oceanfs.archive.site import ArchiveSite
from oceanfs.archiver.inventory import ArchivePlan, Destination
from oceanfs.archiver.repairer import pause
from oceanfs.blocks.packs import sync_directory
from oceanfs.commands.archive.offloading import offload
from oceanfs.commands.archive.planning import try_plan
from oceanfs.commands.control import call
from oceanfs.device import Device
from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import Invalid, OceanError, TimedOut
from oceanfs.statedir.directory import StateDirectory, write_private
from oceanfs.statedir.settings import Settings
from oceanfs.volume.amounts import parse_duration_s, parse_size_bytes

STATUS_WAIT_S = 4
COMMIT_WAIT_S = 10


@dataclass(frozen=True, slots=True)
class _Credentials:
    by_target: dict[str, BucketAccess]


def apply_archive_settings(state: StateDirectory, device: Device, settings: Settings) -> None:
    archiver = device.archiver
    device.fragments.configure(state.fragments, parse_size_bytes(settings.archive_quota) or 0)
    durations = settings.archive_interval, settings.archive_patrol, settings.archive_check
    archiver.interval_s, archiver.patrol_s, archiver.check_s = (parse_duration_s(each) or 0 for each in durations)
    if archiver.inventory.plan is not None:
        with suppress(FileNotFoundError, Malformed):  # each bucket then says that it needs them
            archiver.accesses = decode(_Credentials, state.credentials_file.read_bytes()).by_target
        archiver.open()


class ArchiveCalls:
    def __init__(self, state: StateDirectory, device: Device) -> None:
        self._state, self._device, self._archiver = state, device, device.archiver
        self._setting = trio.Lock()

    @call
    async def archive_set(self, need: int, targets: tuple[str, ...], environment: dict[str, str]) -> None:
        """A directory is an absolute path. `environment` has the caller's AWS_ variables."""
        archiver = self._archiver
        self._device.require_member()
        if self._device.member.lazy:
            raise OceanError("A lazy device does not hold everything; run this on one that does.")
        async with self._setting:
            access = BucketAccess.given_in(environment) if any(each.startswith(SCHEME) for each in targets) else None
            destinations = [self._destination(each, access) for each in targets]
            for each in (each for each in targets if each.startswith("/")):
                await trio.to_thread.run_sync(self._refuse_other_mount, each, abandon_on_cancel=True)
            accesses = archiver.accesses | {each.key: access for each in destinations if each.endpoint and access}
            plan, sites = await try_plan(self._device, need, destinations, accesses)
            used = {each.key for each in (*plan.targets, *archiver.sites)}
            archiver.accesses = {key: each for key, each in accesses.items() if key in used}
            if archiver.accesses:
                write_private(self._state.credentials_file, encode(_Credentials(archiver.accesses)))
                sync_directory(self._state.path)
            else:
                self._state.credentials_file.unlink(missing_ok=True)
            await archiver.adopt(plan, sites)

    @call
    async def archive_now(self, verify: bool, timeout_s: float | None) -> ArchiveStatus:
        self._plan()
        with trio.move_on_after(math.inf if timeout_s is None else max(timeout_s, 0)):
            is_committed = await self._commit_own_work()
            async with self._archiver.up_to_date(verify=verify):
                return await self._report(leaves_work_out=not is_committed)
        raise TimedOut(f"After {timeout_s:g} s, archiving goes on; see `oceanfs-ctl archive status`.")

    @call
    async def archive_status(self) -> ArchiveStatus:
        await self._archiver.survey(STATUS_WAIT_S)
        others, name_of = [], self._device.ledger.roster.name_of
        with trio.move_on_after(STATUS_WAIT_S):
            found = [each for each in await self._device.finder.archives() if each.device != self._device.id]
            others = [OtherArchive(name_of(each.device), each.need, each.version, each.targets) for each in found]
        is_stuck = any(self._device.ledger.pending) and not self._device.can_commit
        return replace(await self._report(leaves_work_out=is_stuck), others=tuple(others))

    @call
    async def archive_offload(self, older_than_s: float) -> Offloaded:
        self._plan()
        if not 0 <= older_than_s < 1e12:
            raise Invalid("That is not an age; give --older-than as 12h or 30d.")
        await self._commit_own_work()
        return Offloaded(*await offload(self._device, older_than_s))

    def _plan(self) -> ArchivePlan:
        if (plan := self._archiver.inventory.plan) is None:
            raise OceanError("This device has no archive; run `oceanfs-ctl archive set --need K TARGET...` first.")
        return plan

    async def _commit_own_work(self) -> bool:
        """Whether all that was pending has been decided."""
        workspace = self._device.workspace
        if workspace is not None:
            await workspace.fetcher.retrying(workspace.publisher.publish)
        waiting = [each.id for each in self._device.ledger.pending]
        with trio.move_on_after(COMMIT_WAIT_S):
            await self._device.changed.until(
                lambda: not self._device.can_commit or not any(self._device.ledger.pending)
            )
        return not any(each in self._device.ledger.pending for each in waiting)

    def _destination(self, text: str, access: BucketAccess | None) -> Destination:
        if text.startswith(SCHEME):
            url = bucket_url(text)
            known = next((each for each in self._archiver.sites if each.name == url), Destination(url))
            return known if access is None else Destination(url, endpoint=access.endpoint)
        if text.startswith("/"):
            self._state.require_outside(text)
            if not text.isprintable():
                raise Invalid(f"{text!r} has characters that cannot be shown; choose another directory.")
            return Destination(text)
        member = next((each for each in self._device.ledger.roster.members if each.name == text), None)
        if member is None:
            raise OceanError(f"The volume has no device named {text!r}; for a directory, write {'./' + text!r}.")
        if member.id == self._device.id:
            raise OceanError(f"This device is {text}; name another, or a directory.")
        return Destination(text, member.id)

    def _refuse_other_mount(self, path: str) -> None:
        """Of this volume, by another device on this machine. The archive would archive itself without end."""
        for mounted in (each for each in mounts() if Path(path).is_relative_to(each.mountpoint)):
            try:
                volume = Client(mounted.state).status().volume
            except OceanError:
                continue
            if volume == self._archiver.owner.volume.hex():
                raise Invalid(f"{path!r} is inside this volume, as another device mounts it; choose a place outside.")

    async def _report(self, *, leaves_work_out: bool) -> ArchiveStatus:
        archiver, repairer = self._archiver, self._archiver.repairer
        group, head, plan = repairer.group, repairer.head and repairer.head.body, archiver.inventory.plan
        packs: tuple[Pack, ...] = head.packs if head else ()
        spare = sum(site.holds(head.name) for site in group.all) - 1 if head else -1
        held = Counter[ArchiveSite]()
        for count, pack in enumerate(packs, 1):
            await pause(count)
            spare = min(spare, group.spare(pack))
            held.update(group.placed(pack).keys())
        return ArchiveStatus(
            need=None if plan is None else plan.need,
            version=head.version if head else version_in(archiver.inventory.progress.head),
            newest=self._device.ledger.tip.number,
            recoverable=spare >= 0,
            can_lose=max(spare, 0),
            targets=tuple(
                ArchiveTarget(
                    name=site.name,
                    reachable=site.answers,
                    complete=bool(head and site.holds(head.name) and held[site] == len(packs)),
                    leaving=site in group.leaving,
                    bytes=sum(entry.size_bytes for named in site.objects.values() for entry in named.values()),
                    problem=site.failure or (None if site.refusal is None else str(site.refusal)),
                )
                for site in group.all
            ),
            packs=len(packs),
            bytes=sum(pack.size_bytes for pack in packs),
            lacking_blocks=head.lacking_blocks if head else 0,
            has_offloaded=any(self._device.store.catalog.offloaded()),
            warnings=tuple(self._warnings(leaves_work_out)) if plan else (),
        )

    def _warnings(self, leaves_work_out: bool) -> Iterator[str]:
        if leaves_work_out:
            yield "Some changes have not committed, and are not archived until they do. See `oceanfs-ctl status`."
        roster = self._device.ledger.roster
        for each in self._archiver.sites:
            if each.device is not None and each.device not in roster:
                yield (
                    f"{each.name} has left the volume. Keep `archive` in its state directory until this archive is "
                    "complete without it; `oceanfs-ctl archive set` takes that directory, or a copy, as a target."
                )
        if self._archiver.problem is not None:
            yield self._archiver.problem
        if self._archiver.repairer.is_outrun:
            yield (
                "Another copy of this device's state has archived a later version here. Nothing is deleted until this "
                "one has passed it."
            )
        if not any(key.is_exported for key in self._device.ledger.roster.recovery_keys):
            yield "With no recovery key, nobody can open the archive. Run `oceanfs-ctl key export FILE` on an admin."
