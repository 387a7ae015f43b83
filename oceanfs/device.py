"""One device's membership of one volume. This only connects the parts; each does its own work."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import WRITE_BEHIND_BYTES, Store
from oceanfs.blocks.vault import Vault
from oceanfs.btree.nodes import Forest
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import OceanError
from oceanfs.history.roster import Member
from oceanfs.keys.identity import Identity
from oceanfs.archiver.archiver import Archiver
from oceanfs.archiver.fragment_store import Depot
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.freshness import Freshness
from oceanfs.ledger.ledger import Ledger
from oceanfs.consensus.heartbeats import Pulse
from oceanfs.consensus.eligibility import Standing
from oceanfs.peers.addresses import AddressBook
from oceanfs.connections.connections import Connections
from oceanfs.peers.peers import Peers
from oceanfs.ledger.peer_progress import Whereabouts
from oceanfs.workspace.user_commands import Workbench
from oceanfs.workspace.resolver_runner import Settling
from oceanfs.overlay.tree_driver import Attachment
from oceanfs.overlay.holds import Holds
from oceanfs.transfer.increments import Increments
from oceanfs.overlay.child_lease import Tenant
from oceanfs.transfer.backfill import Backfill
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.transfer.fill import Fill
from oceanfs.transfer.holders import Holders
from oceanfs.transfer.serving import Foreground
from oceanfs.workspace.workspace import Folder
from oceanfs.workspace.adoption import Adoption
from oceanfs.consensus.branches import Branches
from oceanfs.upkeep.eviction import Evictor
from oceanfs.transfer.lazy_fill import LazyFill
from oceanfs.upkeep.hosting import Hosting
from oceanfs.overlay.announcer import Announcer
from oceanfs.overlay.mdns_driver import Beacon
from oceanfs.overlay.finder import Finder
from oceanfs.overlay.dht_driver import Locator
from oceanfs.consensus.admissions import Admissions
from oceanfs.consensus.weight_target import Availability
from oceanfs.ledger.dismissal import Dismissal
from oceanfs.ledger.invitations import Invitations
from oceanfs.ledger.keyring import Keyring
from oceanfs.ledger.motions import Motions
from oceanfs.consensus.weight_keeper import Treasury
from oceanfs.parts import Replication
from oceanfs.runtime.tasks import Signal, supervise
from oceanfs.upkeep.collector import Collector
from oceanfs.upkeep.scrub import Scrub
from oceanfs.workspace.expired_base import Stranding
from oceanfs.upkeep.thinner import Thinner
from oceanfs.workspace.strict_calls import Agreement

SYNC_INTERVAL_S = 1.0
HAND_OVER_S = 2.0


class Device:
    def __init__(self, identity: Identity, store: Store, workbench: Workbench | None = None) -> None:
        """With no `workbench`, none of the user's commands are run."""
        self.id, self.identity = identity.id, identity
        signal, ledger, addresses = Signal(), Ledger(store), AddressBook(store, identity.id)
        if ledger.roster.record_of(identity.id) is None:
            raise OceanError("This device's key is not that of a member; restore the right device.key or join again.")
        peers = Peers(identity, ledger, signal)
        backfill = Backfill(ledger, peers, signal)
        fetcher = Fetcher(store, ledger, peers, backfill, signal)
        standing = Standing(identity, store, ledger, peers)
        elections = Elections(identity, store, ledger, peers, standing, signal)
        pulse = Pulse(identity, ledger, peers, elections, signal)
        admissions = Admissions(ledger, peers, addresses, backfill, signal)
        motions = Motions(identity, store, ledger, signal)
        member = ledger.roster.record_of(identity.id)
        assert member is not None
        keyring = Keyring(identity, store, ledger) if member.role.holds_key else None
        forest = Forest(Vault(store, keyring.secret)) if keyring else None
        lazy_fill = LazyFill(forest, ledger, elections, fetcher, peers, signal) if forest and member.lazy else None
        fill = lazy_fill or Fill(store, ledger, elections, fetcher, peers, signal)
        attachment = Attachment(identity.id, ledger, peers, addresses, signal)
        locator = Locator(identity, store, ledger, peers)
        finder = Finder(locator, ledger, peers, addresses, attachment.guess_s, signal)
        fetcher.meet_holder = finder.meet_holder
        self.parts = Replication(
            store=store,
            ledger=ledger,
            peers=peers,
            addresses=addresses,
            fetcher=fetcher,
            standing=standing,
            elections=elections,
            admissions=admissions,
            motions=motions,
            branches=Branches(identity.id, store, ledger, elections, motions, signal),
            dismissal=Dismissal(identity.id, store, ledger, signal),
            fill=fill,
            holders=Holders(identity.id, ledger, peers, fill),
            freshness=Freshness(identity, ledger, peers, pulse, signal),
            pulse=pulse,
            attachment=attachment,
            increments=Increments(store, forest),
            backfill=backfill,
            holds=Holds(store, ledger, peers, fill, signal),
            whereabouts=Whereabouts(store),
            foreground=Foreground(),
            depot=Depot(ledger, store.space, peers),
            locator=locator,
            finder=finder,
            signal=signal,
        )
        self.invitations = Invitations(identity, store, ledger)
        self.connections = Connections(identity, self.parts, self.invitations)
        self.beacon = Beacon(identity.id, self.parts, self.connections.greeter)
        self.folder = folder = Folder(identity, self.parts, forest, keyring) if forest and keyring else None
        self.agreement = Agreement(identity.id, self.parts, folder) if folder else None
        self.treasury, self.availability = Treasury(identity.id, self.parts), Availability(self.parts)
        self._rights_at_start = self._rights()
        self.tenant = Tenant(self.parts, folder)
        self.thinner, self.scrub = Thinner(self.parts), Scrub(self.parts)
        self.archiver = Archiver(identity, self.parts, self.connections)
        self.announcer = Announcer(identity.id, self.parts, self.connections.greeter, self.archiver.inventory)
        self.evictor = Evictor(self.parts, folder, folder.pins, lazy_fill.outline) if lazy_fill and folder else None
        self.hosting = Hosting(self.parts, folder) if lazy_fill and folder else None
        self.parts.holds.host = None if self.hosting is None else self.hosting.answer
        self.collector = self.evictor or Collector(identity.id, self.parts, folder)
        if folder is not None and not member.lazy:
            self.parts.branches.adopt = Adoption(identity, self.parts, folder, self.collector.held_off).adopt
        self.stranding = Stranding(identity, self.parts, folder, self.collector.held_off) if folder else None
        self.settling = (
            Settling(self.parts, folder, self.collector.held_off, workbench) if folder and workbench else None
        )

    @property
    def member(self) -> Member:
        member = self.parts.ledger.holdings.roster.record_of(self.id)
        assert member is not None
        return member

    @property
    def can_commit(self) -> bool:
        """Whether a quorum of voters that do not abstain is in reach."""
        parts, roster = self.parts, self.parts.ledger.holdings.roster
        voting = (parts.standing.remaining_units() - self.member.units) | parts.elections.voice
        is_stopped = parts.elections.is_halted or parts.dismissal.motion is not None
        return not is_stopped and roster.is_quorum(parts.peers.reachable() & voting)

    def _rights(self) -> tuple[bool, bool]:
        role = self.member.role
        return role.holds_key, role.may_write and self.parts.dismissal.motion is None

    async def until_outdated(self) -> None:
        """Returns when this device's role has changed so that its parts must be made anew."""
        await self.parts.signal.until(lambda: self._rights() != self._rights_at_start)

    def require_member(self) -> None:
        if self.parts.dismissal.motion is not None:
            raise OceanError("This device is no longer a member; run that on one that is, or join anew.")

    def require_live(self) -> None:
        """For what cannot be done while commits are halted."""
        self.require_member()
        if self.parts.elections.is_halted:
            raise OceanError("Commits are halted, since the volume has forked; `oceanfs-ctl status` says what to do.")

    def strict(self) -> Agreement:
        self.readable()
        assert self.agreement is not None
        return self.agreement

    def readable(self) -> Folder:
        if self.folder is None:
            raise OceanError("This is a storage device, which has no key and sees no files; do that on another device.")
        return self.folder

    async def run(self) -> None:
        parts = self.parts
        tasks = [self.connections.run, parts.elections.run, parts.fill.keep_present, parts.fill.keep_past]
        tasks += [self.scrub.run, self.scrub.keep_healing, self.collector.run, self.treasury.run, self.availability.run]
        tasks += [parts.attachment.run, parts.pulse.run, parts.backfill.run, self.tenant.run, self.thinner.run]
        tasks += [self.archiver.run, self.archiver.recall.run, parts.store.write_behind]
        tasks += [parts.locator.run, parts.finder.run, self.announcer.run, self.beacon.run]
        tasks += [] if self.agreement is None else [self.agreement.undo_abandoned]
        tasks += [] if self.hosting is None else [self.hosting.expire, self.hosting.keep_current]
        tasks += [] if self.stranding is None else [self.stranding.run]
        tasks += [] if self.settling is None else [self.settling.run, self.settling.keep_telling]
        async with trio.open_nursery() as nursery:
            for task in (*tasks, self._keep_durable, *(self.folder.tasks() if self.folder else ())):
                nursery.start_soon(supervise, task.__qualname__, partial(self._unless_keyless, task))

    async def _unless_keyless(self, task: Callable[[], Awaitable[None]]) -> None:
        """One that has just become a storage device may get versions of the next key epoch before it starts anew."""
        try:
            await task()
        except Malformed:
            if self.folder is None or self.member.role.holds_key:
                raise
            await trio.sleep_forever()

    async def hand_over(self) -> None:
        """Before stopping: gives the last writes a moment to commit, so that they are not on this disk alone."""
        parts = self.parts
        with trio.move_on_after(HAND_OVER_S), suppress(MissingBlock, OSError):
            if self.folder is not None:
                self.folder.publisher.publish()
            await parts.signal.until(
                lambda: (
                    all(update.body.writer != self.id for update in parts.ledger.pending)
                    or not parts.peers.has_quorum()
                )
            )
        await parts.attachment.leave()

    def save(self) -> None:
        """Logs what is only in memory. Closing the store then makes it durable."""
        self.availability.save()
        if self.folder is not None:
            with self.parts.store.space.collecting():  # the last chance, so worth the last of the reserve
                self.folder.working.save()

    async def _keep_durable(self) -> None:
        store = self.parts.store
        while True:
            added_bytes = store.added_bytes
            await trio.sleep(SYNC_INTERVAL_S)
            store.space.keep_ballast()
            if self.folder is not None and self.folder.working.is_dirty:
                with suppress(MissingBlock, DiskFull):
                    self.folder.working.save()
            # A checkpoint's thread competes for the interpreter, so it waits for a lull if it can.
            is_busy = self.parts.foreground.is_busy() or store.added_bytes - added_bytes >= WRITE_BEHIND_BYTES
            is_due = store.checkpoint_is_overdue if is_busy else store.checkpoint_is_due
            await (store.checkpoint() if is_due else store.sync())
