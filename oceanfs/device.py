"""One device's membership of one volume. This only connects the parts; each does its own work."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import trio

from oceanfs.archiver.archiver import Archiver
from oceanfs.archiver.fragment_store import FragmentStore
from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import WRITE_BEHIND_BYTES, Store
from oceanfs.blocks.vault import Vault
from oceanfs.btree.nodes import Forest
from oceanfs.connections.connections import Connections
from oceanfs.consensus.admissions import Admissions
from oceanfs.consensus.branches import Branches
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.eligibility import VotingEligibility
from oceanfs.consensus.freshness import Freshness
from oceanfs.consensus.heartbeats import Heartbeats
from oceanfs.consensus.weight_keeper import WeightKeeper
from oceanfs.consensus.weight_target import WeightTarget
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import OceanError
from oceanfs.history.roster import Member
from oceanfs.keys.identity import Identity
from oceanfs.ledger.dismissal import Dismissal
from oceanfs.ledger.invitations import Invitations
from oceanfs.ledger.keyring import Keyring
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.motions import Motions
from oceanfs.ledger.peer_progress import PeerProgress
from oceanfs.overlay.announcer import Announcer
from oceanfs.overlay.child_lease import ChildLease
from oceanfs.overlay.dht_driver import DhtDriver
from oceanfs.overlay.finder import Finder
from oceanfs.overlay.holds import Holds
from oceanfs.overlay.mdns_driver import MdnsDriver
from oceanfs.overlay.tree_driver import TreeDriver
from oceanfs.parts import Replication
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.peers import Peers
from oceanfs.runtime.tasks import Signal, supervise
from oceanfs.transfer.backfill import Backfill
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.transfer.fill import Fill
from oceanfs.transfer.holders import VersionHolders
from oceanfs.transfer.increments import Increments
from oceanfs.transfer.lazy_fill import LazyFill
from oceanfs.transfer.serving import Foreground
from oceanfs.upkeep.collector import Collector
from oceanfs.upkeep.eviction import Evictor
from oceanfs.upkeep.hosting import Hosting
from oceanfs.upkeep.scrub import Scrub
from oceanfs.upkeep.thinner import Thinner
from oceanfs.workspace.adoption import Adoption
from oceanfs.workspace.expired_base import ExpiredBaseRecovery
from oceanfs.workspace.resolver_runner import ResolverRunner
from oceanfs.workspace.strict_calls import StrictCalls
from oceanfs.workspace.user_commands import CommandRunner
from oceanfs.workspace.workspace import Workspace

SYNC_INTERVAL_S = 1.0
HAND_OVER_S = 2.0


class Device:
    def __init__(self, identity: Identity, store: Store, runner: CommandRunner | None = None) -> None:
        """With no `runner`, none of the user's commands are run."""
        self.id, self.identity = identity.id, identity
        signal, ledger, addresses = Signal(), Ledger(store), AddressBook(store, identity.id)
        if ledger.roster.record_of(identity.id) is None:
            raise OceanError("This device's key is not that of a member; restore the right device.key or join again.")
        peers = Peers(identity, ledger, signal)
        backfill = Backfill(ledger, peers, signal)
        fetcher = Fetcher(store, ledger, peers, backfill, signal)
        eligibility = VotingEligibility(identity, store, ledger, peers)
        elections = Elections(identity, store, ledger, peers, eligibility, signal)
        heartbeats = Heartbeats(identity, ledger, peers, elections, signal)
        admissions = Admissions(ledger, peers, addresses, backfill, signal)
        motions = Motions(identity, store, ledger, signal)
        member = ledger.roster.record_of(identity.id)
        assert member is not None
        keyring = Keyring(identity, store, ledger) if member.role.holds_key else None
        forest = Forest(Vault(store, keyring.secret)) if keyring else None
        lazy_fill = LazyFill(forest, ledger, elections, fetcher, peers, signal) if forest and member.lazy else None
        fill = lazy_fill or Fill(store, ledger, elections, fetcher, peers, signal)
        tree = TreeDriver(identity.id, ledger, peers, addresses, signal)
        dht = DhtDriver(identity, store, ledger, peers)
        finder = Finder(dht, ledger, peers, addresses, tree.guess_s, signal)
        fetcher.meet_holder = finder.meet_holder
        self.parts = Replication(
            store=store,
            ledger=ledger,
            peers=peers,
            addresses=addresses,
            fetcher=fetcher,
            eligibility=eligibility,
            elections=elections,
            admissions=admissions,
            motions=motions,
            branches=Branches(identity.id, store, ledger, elections, motions, signal),
            dismissal=Dismissal(identity.id, store, ledger, signal),
            fill=fill,
            holders=VersionHolders(identity.id, ledger, peers, fill),
            freshness=Freshness(identity, ledger, peers, heartbeats, signal),
            heartbeats=heartbeats,
            tree=tree,
            increments=Increments(store, forest),
            backfill=backfill,
            holds=Holds(store, ledger, peers, fill, signal),
            peer_progress=PeerProgress(store),
            foreground=Foreground(),
            fragments=FragmentStore(ledger, store.space, peers),
            dht=dht,
            finder=finder,
            signal=signal,
        )
        self.invitations = Invitations(identity, store, ledger)
        self.connections = Connections(identity, self.parts, self.invitations)
        self.mdns = MdnsDriver(identity.id, self.parts, self.connections.greeter)
        self.workspace = workspace = Workspace(identity, self.parts, forest, keyring) if forest and keyring else None
        self.strict_calls = StrictCalls(identity.id, self.parts, workspace) if workspace else None
        self.weight_keeper, self.weight_target = WeightKeeper(identity.id, self.parts), WeightTarget(self.parts)
        self._rights_at_start = self._rights()
        self.child_lease = ChildLease(self.parts, workspace)
        self.thinner, self.scrub = Thinner(self.parts), Scrub(self.parts)
        self.archiver = Archiver(identity, self.parts, self.connections)
        self.announcer = Announcer(identity.id, self.parts, self.connections.greeter, self.archiver.inventory)
        self.evictor = (
            Evictor(self.parts, workspace, workspace.pins, lazy_fill.outline) if lazy_fill and workspace else None
        )
        self.hosting = Hosting(self.parts, workspace) if lazy_fill and workspace else None
        self.parts.holds.host = None if self.hosting is None else self.hosting.answer
        self.collector = self.evictor or Collector(identity.id, self.parts, workspace)
        if workspace is not None and not member.lazy:
            self.parts.branches.adopt = Adoption(identity, self.parts, workspace, self.collector.held_off).adopt
        self.expired_base = (
            ExpiredBaseRecovery(identity, self.parts, workspace, self.collector.held_off) if workspace else None
        )
        self.resolvers = (
            ResolverRunner(self.parts, workspace, self.collector.held_off, runner) if workspace and runner else None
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
        voting = (parts.eligibility.remaining_units() - self.member.units) | parts.elections.voice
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

    def strict(self) -> StrictCalls:
        self.readable()
        assert self.strict_calls is not None
        return self.strict_calls

    def readable(self) -> Workspace:
        if self.workspace is None:
            raise OceanError("This is a storage device, which has no key and sees no files; do that on another device.")
        return self.workspace

    async def run(self) -> None:
        parts = self.parts
        tasks = [self.connections.run, parts.elections.run, parts.fill.keep_present, parts.fill.keep_past]
        tasks += [
            self.scrub.run,
            self.scrub.keep_healing,
            self.collector.run,
            self.weight_keeper.run,
            self.weight_target.run,
        ]
        tasks += [parts.tree.run, parts.heartbeats.run, parts.backfill.run, self.child_lease.run, self.thinner.run]
        tasks += [self.archiver.run, self.archiver.recall.run, parts.store.write_behind]
        tasks += [parts.dht.run, parts.finder.run, self.announcer.run, self.mdns.run]
        tasks += [] if self.strict_calls is None else [self.strict_calls.undo_abandoned]
        tasks += [] if self.hosting is None else [self.hosting.expire, self.hosting.keep_current]
        tasks += [] if self.expired_base is None else [self.expired_base.run]
        tasks += [] if self.resolvers is None else [self.resolvers.run, self.resolvers.keep_telling]
        async with trio.open_nursery() as nursery:
            for task in (*tasks, self._keep_durable, *(self.workspace.tasks() if self.workspace else ())):
                nursery.start_soon(supervise, task.__qualname__, partial(self._unless_keyless, task))

    async def _unless_keyless(self, task: Callable[[], Awaitable[None]]) -> None:
        """One that has just become a storage device may get versions of the next key epoch before it starts anew."""
        try:
            await task()
        except Malformed:
            if self.workspace is None or self.member.role.holds_key:
                raise
            await trio.sleep_forever()

    async def hand_over(self) -> None:
        """Before stopping: gives the last writes a moment to commit, so that they are not on this disk alone."""
        parts = self.parts
        with trio.move_on_after(HAND_OVER_S), suppress(MissingBlock, OSError):
            if self.workspace is not None:
                self.workspace.publisher.publish()
            await parts.signal.until(
                lambda: (
                    all(update.body.writer != self.id for update in parts.ledger.pending)
                    or not parts.peers.has_quorum()
                )
            )
        await parts.tree.leave()

    def save(self) -> None:
        """Logs what is only in memory. Closing the store then makes it durable."""
        self.weight_target.save()
        if self.workspace is not None:
            with self.parts.store.space.collecting():  # the last chance, so worth the last of the reserve
                self.workspace.working.save()

    async def _keep_durable(self) -> None:
        store = self.parts.store
        while True:
            added_bytes = store.added_bytes
            await trio.sleep(SYNC_INTERVAL_S)
            store.space.keep_ballast()
            if self.workspace is not None and self.workspace.working.is_dirty:
                with suppress(MissingBlock, DiskFull):
                    self.workspace.working.save()
            # A checkpoint's thread competes for the interpreter, so it waits for a lull if it can.
            is_busy = self.parts.foreground.is_busy() or store.added_bytes - added_bytes >= WRITE_BEHIND_BYTES
            is_due = store.checkpoint_is_overdue if is_busy else store.checkpoint_is_due
            await (store.checkpoint() if is_due else store.sync())
