"""Keeps the archive up to date, on a device where `archive set` has been run. On any other it does nothing."""

import logging
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path

import trio

from oceanfs.archive.bucket import SCHEME, BucketTarget
from oceanfs.archive.mounted_directory import MountedDirectory
from oceanfs.archive.objects import ArchiveOwner
from oceanfs.archive.s3.access import BucketAccess
from oceanfs.archive.site import NOT_ASKED, ArchiveSite
from oceanfs.archive.site_group import SiteGroup, for_each
from oceanfs.archive.target import StorageTarget
from oceanfs.archiver.cleaner import Cleaner
from oceanfs.archiver.fragment_store import FragmentStore
from oceanfs.archiver.inventory import ArchivePlan, Destination, Inventory
from oceanfs.archiver.member_target import MemberTarget
from oceanfs.archiver.packer import PACK_BYTES, HistoryChanged, TooFewTargets
from oceanfs.archiver.patrol import FIRST_RETRY_S, LAST_RETRY_S, TICK_S, Patrol
from oceanfs.archiver.pending_work import pending_runs
from oceanfs.archiver.reader import ArchiveReader
from oceanfs.archiver.repairer import Repairer
from oceanfs.archiver.writer import ArchiveWriter, RecoveryNotes
from oceanfs.blocks.names import Bguid
from oceanfs.blocks.store import Store
from oceanfs.errors import OceanError
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.ledger.departure_notices import DepartureNotices
from oceanfs.ledger.ledger import Ledger
from oceanfs.location.records import ArchiveLocation
from oceanfs.net.address import Address, reachable_at
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.peers import Peers
from oceanfs.peers.port import Port
from oceanfs.runtime.signal import Signal
from oceanfs.transfer.replicator import Replicator

log = logging.getLogger(__name__)

SURVEY_WAIT_S = 10
"""A target that takes longer to answer is left out for now."""
UPKEEP_S = 10
"""How long rebuilding, or reading back, may keep new versions waiting."""


class Archiver:
    """Decides when to run a round of archiving, repair and cleaning."""

    def __init__(
        self,
        identity: Identity,
        store: Store,
        ledger: Ledger,
        departures: DepartureNotices,
        peers: Peers,
        port: Port,
        addresses: AddressBook,
        replicator: Replicator,
        fragments: FragmentStore,
        inventory: Inventory,
        repairer: Repairer,
        reader: ArchiveReader,
    ) -> None:
        self._store, self._ledger, self._departures, self._peers, self._port = store, ledger, departures, peers, port
        self._addresses, self._replicator, self._fragments = addresses, replicator, fragments
        self.inventory, self.repairer, self.reader = inventory, repairer, reader
        self.owner, self._patrol = ArchiveOwner(ledger.tip.volume, identity.id), Patrol(inventory, repairer)
        self._cleaner = Cleaner(store, inventory, repairer)
        self._writer = ArchiveWriter(identity, store, ledger, inventory, repairer, self._cleaner, reader, self._notes)
        self.interval_s, self.check_s = 10.0, 30 * 86_400.0
        self.accesses: dict[str, BucketAccess] = {}
        self._failure: str | None = None
        """Why the last round failed, if it did."""
        self._missed: set[ArchiveSite] = set()
        """The sites that were away when that round began or ended."""
        self.sites: dict[Destination, ArchiveSite] = {}
        self._working, self._background = trio.Lock(), trio.CancelScope()
        self._advanced_s, self._advanced_bytes, self._checked_s = -math.inf, 0, -math.inf
        self.changed = Signal()
        """Fires when the plan has changed, and after each round."""

    @property
    def problem(self) -> str | None:
        """Why the last round failed. The next may take long, so a target's return is enough to clear this."""
        return None if any(site.answers for site in self._missed) else self._failure

    @property
    def troubled(self) -> list[str]:
        """The targets that were tried, and failed."""
        sites = self.repairer.group.sites
        return [site.name for site in sites if site.problem not in (None, NOT_ASKED)]

    def dht_record(self, archiver: DeviceId) -> ArchiveLocation | None:
        """The members of a shared folder are different people, who learn nothing of each other's targets."""
        return None if self._ledger.roster.is_shared else self.inventory.dht_record(archiver)

    def configure(self, *, interval_s: float, patrol_s: float, check_s: float) -> None:
        self.interval_s, self._patrol.pause_s, self.check_s = interval_s, patrol_s, check_s

    def open(self) -> None:
        """Starts to follow the stored plan. Call it once the settings and the credentials have been read."""
        if self.inventory.plan is not None and not self.sites:
            self._follow(self.inventory.plan)

    def site_for(self, destination: Destination, access: BucketAccess | None) -> ArchiveSite:
        target: StorageTarget
        if destination.device is not None:
            target = MemberTarget(self._fragments, destination.device)
        elif destination.name.startswith(SCHEME):
            target = BucketTarget(destination.name, access, self._objection)
        else:
            mountpoint = self.inventory.mountpoints.get(destination.name)
            target = MountedDirectory(Path(destination.name), self.owner.folder, mountpoint)
        return ArchiveSite(destination.name, target, self.owner)

    async def adopt(self, plan: ArchivePlan, tried: dict[Destination, ArchiveSite]) -> None:
        self._background.cancel()
        async with self._working:
            self.inventory.adopt(plan)
            for destination, site in tried.items():
                self.sites.setdefault(destination, site).target = site.target
            self._follow(plan)
            self._save_mountpoints()
            self._advanced_s = -math.inf
            self.changed.fire()
            await self._store.sync()

    @asynccontextmanager
    async def up_to_date(self, *, verify: bool = False) -> AsyncIterator[None]:
        """Archives the newest version and rebuilds what is lost. Nothing else touches the archive in this scope."""
        async with self._working:
            self.repairer.gauge.begin("Asking the targets")
            await self.survey(SURVEY_WAIT_S)
            if verify:
                await self.repairer.verify(0)
            while True:
                with suppress(HistoryChanged):
                    await self._round(math.inf, advance=True)
                    self._writer.note_changes()
                    if not self.inventory.progress.is_stale:
                        break
            self.changed.fire()
            yield

    async def survey(self, timeout_s: float) -> None:
        """Lists every site. One that shows no sign of life in that time counts as away."""
        silent, head = set(self.repairer.group.all), self.inventory.progress.head

        async def ask(site: ArchiveSite) -> None:
            with trio.move_on_after(timeout_s):
                await self.repairer.survey(site)
                silent.remove(site)
            if site in silent and site.answers and head:  # a long listing is no failure
                with trio.move_on_after(timeout_s / 2):
                    await site.get(head, 0, 1)
                    silent.remove(site)

        await for_each(list(silent), ask)
        for site in silent:
            site.note_failure("does not answer in time")

    async def run(self) -> None:
        await self._patrol.surveyed.until(lambda: self.sites)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._patrol.run)
            with trio.move_on_after(SURVEY_WAIT_S):
                await self._patrol.surveyed.until(
                    lambda: all(site.failure != NOT_ASKED for site in self.sites.values())
                )
            await self._keep_archiving()

    async def _keep_archiving(self) -> None:
        seen: object = None
        retry_s, delay_s = math.inf, FIRST_RETRY_S
        while True:
            await trio.sleep(TICK_S)
            if self._working.locked():
                continue
            self._writer.note_changes()
            is_wanted = seen != self._news() or trio.current_time() >= retry_s or (self._is_due() and not self._failure)
            if not is_wanted or self._departures.own_notice is not None:
                continue
            with trio.CancelScope() as self._background:
                async with self._working:
                    seen = self._news()
                    await self._round_in_background()
            self.changed.fire()
            sites = self.repairer.group.sites
            has_faults = any(site.answers and (site.refusal or site.unsound) for site in sites)
            is_failing = self._failure is not None or has_faults
            delay_s = min(2 * delay_s, LAST_RETRY_S) if is_failing else FIRST_RETRY_S
            is_behind = any(site.answers and self.repairer.is_behind(site) for site in sites)
            is_unfinished = is_failing or is_behind or self._cleaner.is_unfinished
            retry_s = trio.current_time() + delay_s if is_unfinished else math.inf

    def _news(self) -> object:
        return [(site, site.answers, site.listed_at_s, len(site.unsound)) for site in self.repairer.group.sites]

    async def _round_in_background(self) -> None:
        failure, away = self._failure, self.repairer.group.away
        try:
            await self._round(UPKEEP_S, advance=False)
            if trio.current_time() >= self._checked_s + self._patrol.pause_s and self.repairer.all_answer:
                self._checked_s = trio.current_time()
                await self.repairer.verify(self.check_s, trio.current_time() + UPKEEP_S)
        except HistoryChanged:
            self._advanced_s = -math.inf
        except OceanError as error:
            if failure != str(error):
                log.warning("%s", error)
            self._failure, self._missed = str(error), {*away, *self.repairer.group.away}

    async def _round(self, upkeep_s: float, *, advance: bool) -> None:
        """Archives, repairs and cleans. Unless told to `advance`, it archives new versions only if that is due."""
        repairer, plan = self.repairer, self.inventory.plan
        for site in repairer.group.sites:
            site.refusal = None
        self._save_mountpoints()
        await repairer.inspect()
        self._writer.note_changes()
        try:
            if sum(site.answers for site in repairer.group.sites) < repairer.group.need:
                raise TooFewTargets(repairer.group)
            if advance or self._is_due():
                repairer.gauge.begin("Fetching what this device lacks", "bytes", count=lambda: self._store.added_bytes)
                with trio.move_on_after(math.inf if advance else UPKEEP_S):
                    await self._replicator.changed.until(lambda: self._replicator.is_complete)
                if self._replicator.is_complete:
                    self._advanced_s, self._advanced_bytes = trio.current_time(), self._store.added_bytes
                    await self._writer.advance()
        except TooFewTargets:
            await repairer.repair(trio.current_time() + upkeep_s)
            await self._cleaner.tidy(trio.current_time() + upkeep_s)
            raise
        await repairer.repair(trio.current_time() + upkeep_s)
        if await self._cleaner.tidy(trio.current_time() + upkeep_s) and plan is not None and plan.leaving:
            for site in repairer.group.leaving:
                if not site.answers or site.delete_refusal:
                    log.warning("the former archive target %s %s, so its fragments stay there", site.name, site.problem)
            self.inventory.adopt(plan := replace(plan, leaving=()))
            self._follow(plan)
        self._failure = None

    @property
    def archived_below(self) -> int:
        walked = self.inventory.progress.walked
        return 0 if walked is None else walked.last + 1

    def has_archived(self, name: Bguid) -> bool:
        """Whether the archive has this block, as far as is known without reading it."""
        extent = self.inventory.extent_of(name) if self.inventory.plan is not None else None
        return extent is not None and extent.pack not in self.repairer.unreadable

    @property
    def leaves_work_out(self) -> bool:
        """Whether there is tentative work, other than transactions, that the archive lacks."""
        last = next((each.id for each in reversed(self._ledger.pending.ready) if not each.body.guard), None)
        return last is not None and last != self._writer.last_update

    def _is_due(self) -> bool:
        head, waited_s = self.repairer.head, trio.current_time() - self._advanced_s
        if self.inventory.progress.is_stale or self._failure is not None or self._advanced_s == -math.inf:
            return True
        if self._writer.owes_compaction and self._writer.may_compact:
            return True
        is_much = self._store.added_bytes - self._advanced_bytes >= PACK_BYTES
        is_behind = head is None or head.body.vguid != self._ledger.tip.version.id or self.leaves_work_out
        return is_behind and (waited_s >= self.interval_s or is_much)

    def _follow(self, plan: ArchivePlan) -> None:
        known, wanted = self.sites, (*plan.targets, *plan.leaving)
        self.sites = {each: known.get(each) or self.site_for(each, self.accesses.get(each.key)) for each in wanted}
        sites = list(self.sites.values())
        self.repairer.group = SiteGroup(plan.need, sites[: len(plan.targets)], sites[len(plan.targets) :])
        self._peers.keep_calling({each.device for each in self.sites if each.device is not None})

        self._patrol.surveyed.fire()

    def _save_mountpoints(self) -> None:
        targets = {site.name: site.target for site in self.sites.values()}
        found = {name: each.mountpoint for name, each in targets.items() if isinstance(each, MountedDirectory)}
        self.inventory.note_mountpoints({name: each for name, each in found.items() if each is not None})

    def _objection(self, host: str) -> str | None:
        if (network := self._port.network).offline:
            return "is not called while this device is offline"
        return None if network.allows(Address(host, 0)) else "is not called by a device that listens on loopback"

    def _notes(self) -> RecoveryNotes:
        book, listening = self._addresses, self._port.listening
        known = {each.id: book.of(each.id) for each in self._ledger.roster.members}
        own = () if listening is None else reachable_at(listening)
        retained, pending = self._ledger.retained, pending_runs(self._store, self._ledger)
        return RecoveryNotes(known | {self.owner.archiver: own}, retained.own, retained.local, pending)
