"""Gathers where the copies are from what this device knows, and tells the others about its own. It sends no request."""

import time
from functools import cache
from pathlib import Path

import trio

from oceanfs.api.archive import ArchiveTarget
from oceanfs.archive.objects import version_in
from oceanfs.archive.site_group import for_each
from oceanfs.archiver.archiver import Archiver
from oceanfs.blocks.store import Store
from oceanfs.disks.identity import DiskIdentity
from oceanfs.disks.probe import identify_directory, identify_server
from oceanfs.dissemination.disk_report import DiskReport
from oceanfs.history.motion import KeyExport
from oceanfs.history.roster import Member, Roster
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.motions import Motions
from oceanfs.overlay.progress_protocol import PROBE_AFTER_S
from oceanfs.peers.peers import Peers
from oceanfs.runtime.ticks import next_tick_s
from oceanfs.safety.archive_health import ArchiveHealthCache
from oceanfs.safety.copies import TARGET_COUNTS_S, ArchiveCopy, Copies, DeviceCopy, RecoveryKeys, TargetCopy
from oceanfs.safety.key_files import KeyFiles
from oceanfs.safety.locator import DiskLocator
from oceanfs.safety.sightings import Sightings
from oceanfs.transfer.holders import VersionHolders
from oceanfs.transfer.replicator import Replicator

TICK_S = 5
ARCHIVE_SHARE = 1 / 50
"""The share of its time that the daemon spends unasked on counting the archive's packs."""
SILENT_AFTER_S = 2 * PROBE_AFTER_S
"""A neighbour that has missed a probe is no longer taken to be in reach, though its connection lasts a while."""
DEFAULT_BUCKET_HOST = "s3.amazonaws.com"


class Census:
    """Counts the copies of a version on the members and in the archive, and the places that have the key."""

    def __init__(
        self,
        own_id: DeviceId,
        store: Store,
        ledger: Ledger,
        motions: Motions,
        peers: Peers,
        replicator: Replicator,
        holders: VersionHolders,
        archiver: Archiver,
        parent: "Census | None" = None,
    ) -> None:
        """`parent` is the census of the folder that this one is nested in."""
        self._parent = parent
        self._top: Census = self if parent is None else parent._top
        self._own_id, self._store, self._ledger, self._motions, self._peers = own_id, store, ledger, motions, peers
        self._replicator, self._archiver = replicator, archiver
        self._disk, self._locator = identify_directory(store.directory / "packs"), DiskLocator()
        self._server_disk = cache(identify_server)
        self.sightings = Sightings(self._disk, store, ledger, peers, holders)
        self.key_files = KeyFiles(self._disk, store, self._locator)
        self.archive_health = ArchiveHealthCache()
        self._last_archive: ArchiveCopy | None = None
        peers.disk = DiskReport(self._disk, self._is_sound(None), (), self._has_offloaded, self._awaits_archive)

    def is_guest(self, device: DeviceId) -> bool:
        """Whether a member is not one of the top folder's. Its owner may delete its copy and key, so neither counts."""
        return device != self._own_id and device not in self._top._ledger.roster

    @property
    def has_exported_key(self) -> bool:
        return any(key.is_exported for key in self._top._ledger.roster.recovery_keys)

    def takes_all_keys(self, roster: Roster) -> bool:
        """Whether each of the top folder's exported recovery keys opens a version of this folder with that roster."""
        return all(roster.recovery_key(key.id) for key in self._top._ledger.roster.recovery_keys if key.is_exported)

    async def take(self, version: int | None = None) -> Copies:
        """Returns the copies of a version, or of the one that is the newest when this returns."""
        key_files, archive = await self._top.key_files.still_here(), await self._archive()
        self._last_archive = archive
        self.sightings.refresh()
        self._declare(key_files, archive)
        roster, version = self._ledger.roster, self._ledger.tip.number if version is None else version
        member, held = roster.record_of(self._own_id), self._replicator.held
        assert member is not None
        own = DeviceCopy(
            name=member.name,
            disk=self._disk,
            has_version=not member.lazy and held is not None and held >= version,
            has_key=member.role.holds_key,
            is_lazy=member.lazy,
            is_sound=self._is_sound(archive),
            has_offloaded=self._has_offloaded,
        )
        counted = (each for each in roster.members if each.id != self._own_id and not self.is_guest(each.id))
        others = tuple(self._copy_on(each, version) for each in counted)
        return Copies(version, own, others, archive, self._top._recovery_keys(key_files, roster))

    async def run(self) -> None:
        archive_due_s = 0.0
        while True:
            if self._has_offloaded and (began_s := trio.current_time()) >= archive_due_s:
                self._last_archive = await self._archive()
                archive_due_s = began_s + (trio.current_time() - began_s) / ARCHIVE_SHARE
            self._declare(await self.key_files.still_here(), self._last_archive)
            deadline_s = next_tick_s(TICK_S)
            await self._archiver.changed.until_changed(lambda: self._awaits_archive, self._awaits_archive, deadline_s)
            self.sightings.refresh()
            self.sightings.save_due()

    def _declare(self, key_files: dict[DeviceId, Path], archive: ArchiveCopy | None) -> None:
        keys = tuple(key.id for key in self._ledger.roster.recovery_keys if key.id in key_files and not self._parent)
        report = DiskReport(self._disk, self._is_sound(archive), keys, self._has_offloaded, self._awaits_archive)
        if report != self._peers.disk:
            self._peers.disk = report
            self._peers.changed.fire()

    @property
    def _awaits_archive(self) -> bool:
        """A nested folder's first update brings the directory's content, so an archive from before that has nothing."""
        if self._parent is None or self._top._archiver.inventory.plan is None:
            return False
        archived = version_in(self._archiver.inventory.progress.head)
        return archived is None or self._ledger.chain.is_blank(archived)

    @property
    def _has_offloaded(self) -> bool:
        return self._store.catalog.has_offloaded and any(self._store.catalog.offloaded())

    def _is_sound(self, archive: ArchiveCopy | None) -> bool:
        """A copy that is partly offloaded is no second copy beside a member whose disk also holds the archive."""
        if self._store.sync_failed or self._store.catalog.damaged or self._store.loss_found_s is not None:
            return False
        if not self._has_offloaded:
            return True
        full = (each.id for each in self._ledger.roster.members if not each.lazy and each.id != self._own_id)
        return bool(archive and archive.is_readable and not any(map(archive.depends_on, map(self._disk_of, full))))

    def _disk_of(self, device: DeviceId) -> DiskIdentity:
        report = self.sightings.of(device).disk
        return self._disk if device == self._own_id else DiskIdentity() if report is None else report.identity

    def _copy_on(self, member: Member, version: int) -> DeviceCopy:
        sighting = self.sightings.of(member.id)
        silent_s = (time.time_ns() - sighting.heard_ns) / 1e9
        return DeviceCopy(
            name=member.name,
            disk=self._disk_of(member.id),
            has_version=not member.lazy and sighting.held is not None and sighting.held >= version,
            has_key=member.role.holds_key,
            is_lazy=member.lazy,
            is_sound=sighting.disk is None or sighting.disk.is_sound,
            has_offloaded=sighting.disk is not None and sighting.disk.has_offloaded,
            is_in_reach=member.id in self._peers.routes and silent_s < SILENT_AFTER_S,
            heard_ns=sighting.heard_ns,
            silent_s=silent_s,
        )

    def _recovery_keys(self, own_files: dict[DeviceId, Path], opened: Roster) -> RecoveryKeys:
        """Counts those of this folder's keys that open the folder with the roster `opened`: this one, or a nested one.

        A key works once the roster has it. The founder's first is there from the start, and the rest by commit.
        """
        roster, actions = self._ledger.roster, (motion.body.action for motion in self._motions.waiting())
        waiting = {action.key for action in actions if isinstance(action, KeyExport)}
        working = {key.id for key in roster.recovery_keys if key.is_exported or key.id in waiting}
        waiting, working = waiting | working, {key for key in working if opened.recovery_key(key) is not None}
        devices = *roster.members, *(each.member for each in roster.departed)  # A key goes with its device's disk.
        reports = ((each.name, self.sightings.of(each.id).disk) for each in devices)
        left = {key: f"the disk of {name}" for name, report in reports if report for key in report.recovery_keys}
        left |= {key: f"this device's own disk, as {str(path)!r}" for key, path in own_files.items()}
        left_on = next((where for key, where in left.items() if key in working), None)
        return RecoveryKeys(bool(working), bool(working - left.keys()), left_on, bool(waiting - working))

    async def _archive(self) -> ArchiveCopy | None:
        if (health := await self.archive_health.read(self._archiver)) is None:
            return None
        disks: dict[ArchiveTarget, DiskIdentity | None] = {}

        async def locate(target: ArchiveTarget) -> None:
            disks[target] = await self._disk_of_target(target)

        answering = [each for each in health.each_target if each.complete and each.silent_s is not None]
        await for_each([each for each in answering if (each.silent_s or 0) <= TARGET_COUNTS_S], locate)
        found = tuple(TargetCopy(each.name, disk) for each in answering if (disk := disks.get(each)) is not None)
        return ArchiveCopy(health.version, health.need, found, health.lacking_blocks)

    async def _disk_of_target(self, target: ArchiveTarget) -> DiskIdentity | None:
        """Returns None for a target that has plainly gone, which the archiver may not have noticed yet."""
        if target.device is not None:
            device = DeviceId(bytes.fromhex(target.device))
            self.sightings.refresh()
            return self._disk_of(device) if device in (self._own_id, *self._peers.by_id) else None
        if target.path is None:
            return self._server_disk(target.host or DEFAULT_BUCKET_HOST)
        if (disk := await self._locator.disk_of(Path(target.path))) is None:
            for site in self._archiver.sites.values():
                if site.name == target.name:
                    site.note_failure("is gone")
        return disk
