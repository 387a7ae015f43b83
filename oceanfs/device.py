"""One device's membership of one volume. This module makes the parts and connects them; each does its own work."""

from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from oceanfs.archiver.archiver import Archiver
from oceanfs.archiver.fragment_store import FragmentCalls, FragmentStore
from oceanfs.archiver.inventory import Inventory
from oceanfs.archiver.reader import ArchiveReader
from oceanfs.archiver.repairer import Repairer
from oceanfs.blocks.keyed_store import KeyedStore
from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import WRITE_BEHIND_BYTES, Store
from oceanfs.btree.nodes import NodeStore
from oceanfs.connections.connections import Connections
from oceanfs.connections.dialler import Dialler
from oceanfs.connections.handler import ConnectionHandler
from oceanfs.connections.puncher import Puncher, PunchProtocol
from oceanfs.connections.relays import Relays
from oceanfs.consensus.admissions import Admissions
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.eligibility import VotingEligibility
from oceanfs.consensus.fork_handler import ForkHandler
from oceanfs.consensus.fork_healer import ForkHealer
from oceanfs.consensus.heartbeats import HeartbeatProtocol, Heartbeats
from oceanfs.consensus.nested_history import NestedHistories, NestedHistoryProtocol
from oceanfs.consensus.offer_queue import OfferQueue
from oceanfs.consensus.offer_receiver import OfferReceiver
from oceanfs.consensus.protocols import ConfirmProtocol, ElectionProtocol, ForkProtocol, MembershipProtocol
from oceanfs.consensus.voter_poll import VoterPoll
from oceanfs.consensus.weight_keeper import WeightKeeper
from oceanfs.consensus.weight_target import WeightTarget
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import OceanError
from oceanfs.filesystem.locks.device_locks import DeviceLocks
from oceanfs.history.roster import Member
from oceanfs.keys.identity import Identity
from oceanfs.ledger.departure_notices import DepartureNotices
from oceanfs.ledger.invitations import Invitations
from oceanfs.ledger.keyring import Keyring
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.motions import Motions
from oceanfs.ledger.past_keeper import PastKeeper
from oceanfs.ledger.peer_progress import PeerProgress
from oceanfs.ledger.relay_choice import RelayChoice
from oceanfs.notifications.exposure import ExposureWatch
from oceanfs.notifications.notifier import Notifier
from oceanfs.overlay.child_lease import ChildLease
from oceanfs.overlay.commit_protocol import CommitProtocol
from oceanfs.overlay.dht_announcer import DhtAnnouncer
from oceanfs.overlay.dht_driver import DhtDriver
from oceanfs.overlay.holds import HoldProtocol, RemoteHolds
from oceanfs.overlay.lock_driver import LockRelay
from oceanfs.overlay.mdns_driver import MdnsDriver
from oceanfs.overlay.member_finder import MemberFinder
from oceanfs.overlay.offer_protocol import OfferProtocol
from oceanfs.overlay.peer_feed import PeerFeed
from oceanfs.overlay.progress_protocol import ProgressProtocol
from oceanfs.overlay.retention_protocol import RetentionProtocol
from oceanfs.overlay.tree_driver import TreeDriver, TreeProtocol
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.network_follower import NetworkFollower
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.port import Port
from oceanfs.peers.port_mapper import PortMapper
from oceanfs.peers.presence import AddressProtocol, LinkProtocol
from oceanfs.peers.protocol import PeerProtocol
from oceanfs.runtime.foreground import Foreground
from oceanfs.runtime.room import RoomRequests
from oceanfs.runtime.signal import Signal, Signals
from oceanfs.runtime.tasks import Task, supervise
from oceanfs.safety.census import Census
from oceanfs.safety.sightings import SightingProtocol
from oceanfs.search.name_index import NameIndex
from oceanfs.search.tables import erase_tables
from oceanfs.transfer.backfill import HistoryBackfill, HistoryProtocol
from oceanfs.transfer.block_protocol import BlockProtocol
from oceanfs.transfer.cache_budget import CacheBudget
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.transfer.holders import VersionHolders
from oceanfs.transfer.lazy_replicator import LazyReplicator
from oceanfs.transfer.pushed_blocks import PushedBlocks
from oceanfs.transfer.replicator import Replicator
from oceanfs.transfer.root_deltas import RootDeltas
from oceanfs.upkeep.collector import Collector
from oceanfs.upkeep.eraser import RemainsEraser
from oceanfs.upkeep.evictor import Evictor
from oceanfs.upkeep.hold_host import HoldHost
from oceanfs.upkeep.loss_watcher import LossWatcher
from oceanfs.upkeep.low_water_mark import LowWaterMark
from oceanfs.upkeep.newest_copy import NewestCopy
from oceanfs.upkeep.pruner import Pruner
from oceanfs.upkeep.purge_follower import PurgeFollower
from oceanfs.upkeep.reclaimer import Reclaimer, roots_in_progress
from oceanfs.upkeep.room_forecast import RoomForecast
from oceanfs.upkeep.scrubber import Scrubber
from oceanfs.upkeep.shedder import Shedder
from oceanfs.upkeep.thinner import Thinner
from oceanfs.workspace.expired_base import ExpiredBaseRecovery
from oceanfs.workspace.orphan_adopter import OrphanAdopter
from oceanfs.workspace.proposer import Proposer
from oceanfs.workspace.resolver_runner import ResolverRunner
from oceanfs.workspace.strict_calls import StrictCalls
from oceanfs.workspace.user_commands import CommandRunner
from oceanfs.workspace.workspace import Workspace

SYNC_INTERVAL_S = 1.0
HAND_OVER_S = 2.0


class Device:
    """All the parts of a device. Each is made after those that it uses, and is given only those.

    A part that needs the volume's key is None on a storage device, and one for a lazy device is None on a full one.
    """

    def __init__(
        self,
        identity: Identity,
        store: Store,
        runner: CommandRunner | None = None,
        index_file: Path | None = None,
        parent: "Device | None" = None,
    ) -> None:
        """With no `runner`, none of the user's resolvers and hooks are run. `index_file` is for the index of names.

        A nested folder's device uses the port of its `parent`, which must run for as long as it does.
        """
        own_id = self.id = identity.id
        self.identity, self.store, self.parent = identity, store, parent
        foreground = self.foreground = Foreground()

        # What this device knows.
        ledger = self.ledger = Ledger(store)
        if (member := ledger.roster.record_of(own_id)) is None:
            raise OceanError("This device's key is not that of a member; restore the right device.key or join again.")
        motions = self.motions = Motions(identity, store, ledger)
        departures = self.departures = DepartureNotices(own_id, store, ledger)
        peer_progress = self.peer_progress = PeerProgress(store, ledger)
        self.invitations = Invitations(identity, store, ledger)
        self.relay_choice: RelayChoice = RelayChoice(store, ledger, parent.relay_choice if parent else None)
        keyring = Keyring(identity, store, ledger) if member.role.holds_key else None
        node_store = NodeStore(KeyedStore(store, keyring.secret)) if keyring else None

        # Whom it can reach.
        peers = self.peers = Peers(identity, ledger)
        addresses = self.addresses = AddressBook(store, own_id)
        self.port: Port = parent.port if parent else Port(store)
        port = self.port
        tree = self.tree = TreeDriver(own_id, ledger, peers, addresses)
        dht = self.dht = DhtDriver(identity, store, ledger, peers)
        finder = self.finder = MemberFinder(dht, ledger, peers, addresses, tree.guess_s)
        self.mdns = MdnsDriver(own_id, ledger, port, addresses, is_nested=parent is not None)
        self.port_mapper: PortMapper = parent.port_mapper if parent else PortMapper(identity, port)
        self._network_follower = NetworkFollower(port, peers)

        # Voting.
        eligibility = self.eligibility = VotingEligibility(identity, store, ledger, peers)
        elections = self.elections = Elections(identity, store, ledger, peers, eligibility)
        heartbeats = self.heartbeats = Heartbeats(identity, ledger, peers, elections)
        self.voter_poll = VoterPoll(identity, ledger, peers, heartbeats)

        # Fetching blocks, from peers and from the archive.
        inventory = Inventory(store)
        repairer = Repairer(identity, ledger.tip.volume, store, inventory)
        archive = ArchiveReader(store, inventory, repairer)
        cache = self.cache = CacheBudget(store) if node_store and member.lazy else None
        backfill = self.backfill = HistoryBackfill(ledger, peers)
        fetcher = self.fetcher = Fetcher(store, ledger, peers, backfill, archive, cache, finder.meet_holder)
        lazy_replicator = (
            LazyReplicator(node_store, ledger, elections, fetcher, peers) if node_store and cache else None
        )
        replicator = self.replicator = lazy_replicator or Replicator(store, ledger, elections, fetcher, peers)
        self.holders = VersionHolders(own_id, ledger, peers, replicator)
        self.holds = RemoteHolds(store, ledger, peers)
        self._deltas = RootDeltas(store, node_store)

        # Membership and weight.
        admissions = self.admissions = Admissions(ledger, peers, addresses, backfill)
        self.nested_histories = NestedHistories(ledger)
        self.offer_receiver = OfferReceiver(ledger, elections, replicator, peer_progress)
        self.weight_keeper = WeightKeeper(own_id, store, ledger, peers, motions, elections, eligibility, replicator)
        self.weight_target = WeightTarget(store, peers)

        # The files, and keeping the disk in order.
        workspace, room = None, RoomRequests()
        if node_store and keyring:
            workspace = Workspace(
                identity, node_store, keyring, ledger, departures, peers, fetcher, foreground, room, is_lazy=member.lazy
            )
        self.workspace = workspace
        self.name_index = NameIndex(identity, index_file, ledger, replicator, workspace) if workspace else None
        if index_file and not workspace:
            erase_tables(index_file)
        self.locks = DeviceLocks(own_id, ledger, peers, workspace) if workspace else None
        mark = self.low_water_mark = LowWaterMark(ledger, peers, replicator, workspace)
        keeper = self._past_keeper = PastKeeper(own_id, ledger, lambda: peers.time_ns(ledger.tip), store.is_whole)
        self._purge_follower = PurgeFollower(store, ledger, keeper, peers, fetcher, replicator)
        self.loss_watcher = LossWatcher(node_store, ledger, replicator, keeper, foreground) if node_store else None
        self.thinner, self.scrubber = Thinner(store, ledger, peers, mark, keeper), Scrubber(store, peers, fetcher)
        fetcher.drop_expired = self.thinner.follow_peers if cache else None
        eraser = self.eraser = RemainsEraser(store, ledger, workspace)
        self.offer_receiver.discard_listeners.append(eraser.note_discarded)
        newest = NewestCopy(own_id, store, ledger, peers, replicator, workspace)
        self._forecast = RoomForecast(store, ledger, workspace, newest) if workspace else None
        room.forecast = self._forecast.freeable_bytes if self._forecast else None
        self.evictor = self.hold_host = None
        if workspace and lazy_replicator and cache:
            self.evictor = Evictor(
                store, ledger, fetcher, elections, workspace, lazy_replicator.outline, cache, mark, eraser
            )
            self.hold_host = HoldHost(store, ledger, fetcher, workspace)
        self.collector: Reclaimer = self.evictor or Collector(
            own_id, store, ledger, peers, peer_progress, fetcher, elections, workspace, eraser, newest
        )
        self.pruner = Pruner(store, ledger, peers, self.collector, workspace.timeline if workspace else None)

        # What publishes and commits changes to the files.
        self.proposer = self.adopter = self.resolvers = self.strict_calls = self._expired_base = None
        if workspace:
            pause_reclaimer = self.collector.paused
            self.strict_calls = StrictCalls(own_id, store, ledger, peers, self.voter_poll, workspace)
            self._expired_base = ExpiredBaseRecovery(
                identity, store, ledger, peers, elections, workspace, pause_reclaimer
            )
            self.proposer = Proposer(identity, ledger, peers, elections, admissions, eligibility, motions, workspace)
            if not member.lazy:
                self.adopter = OrphanAdopter(identity, ledger, peers, workspace, pause_reclaimer)
            if runner:
                self.resolvers = ResolverRunner(store, peers, workspace, pause_reclaimer, runner)
        republish = workspace.republish if workspace else None
        forks = self.forks = ForkHandler(identity, store, ledger, elections, motions, republish)
        self._fork_healer = ForkHealer(identity, store, ledger, elections)

        # The archive, and this device's place among the others.
        self.fragments: FragmentStore = FragmentStore(ledger, store.space, peers, parent.fragments if parent else None)
        self.archiver = Archiver(
            identity,
            store,
            ledger,
            departures,
            peers,
            port,
            addresses,
            replicator,
            self.fragments,
            inventory,
            repairer,
            archive,
        )
        above = parent.census if parent else None
        self.census: Census = Census(
            own_id, store, ledger, motions, peers, replicator, self.holders, self.archiver, above
        )
        exposure = ExposureWatch(own_id, store, ledger, self.census)
        self.notifier = Notifier(store, ledger, workspace, self.resolvers, exposure) if workspace else None
        in_progress = partial(roots_in_progress, ledger, fetcher, elections, workspace)
        self.shedder = Shedder(
            store,
            ledger,
            peers,
            peer_progress,
            self.collector,
            room,
            in_progress,
            workspace,
            self.loss_watcher,
            self.archiver,
            newest,
        )
        self._announcer = DhtAnnouncer(
            own_id,
            ledger,
            peers,
            port,
            addresses,
            replicator,
            dht,
            finder,
            self.archiver.dht_record,
            self.archiver.changed,
        )
        working = workspace.working if workspace else None
        self.child_lease = ChildLease(
            ledger, peers, tree, heartbeats, fetcher, foreground, working, is_lazy=replicator.is_lazy
        )

        # Connections come last, since each runs a protocol of nearly every part above.
        self.connection_handler: ConnectionHandler = ConnectionHandler(
            identity,
            ledger,
            departures,
            peers,
            port,
            addresses,
            backfill,
            elections,
            eligibility,
            heartbeats,
            admissions,
            forks,
            self._protocols_for,
            parent.connection_handler if parent else None,
        )
        relays = self.relays = Relays(own_id, ledger, self.relay_choice, peers, port)
        self._puncher = Puncher(own_id, ledger, peers, port, relays)
        dialler = partial(Dialler, own_id, ledger, peers, addresses, tree, self.holds, finder)
        self.connections: Connections = Connections(
            ledger,
            departures,
            self.invitations,
            peers,
            port,
            tree,
            self.connection_handler,
            relays,
            self._puncher,
            dialler,
            parent.connections if parent else None,
        )

        self.changed = ledger.changed | peers.changed | elections.changed | heartbeats.changed | replicator.changed
        """For commands, whose conditions read many parts."""
        self.changed |= workspace.changed if workspace else Signals()

    def _protocols_for(self, peer: Peer) -> list[PeerProtocol]:
        """Returns one peer's protocols in the order in which they send, so that it can use each message as it comes."""
        store, ledger, peers, fetcher, replicator = self.store, self.ledger, self.peers, self.fetcher, self.replicator
        feed = PeerFeed(self.id, peer, ledger, peers, self.tree, self.heartbeats, self.backfill, self._deltas)
        pushed = PushedBlocks(store)
        queue = OfferQueue(peer, ledger, peers, self.offer_receiver, pushed)
        adopt, host = self.adopter.adopt if self.adopter else None, self.hold_host.answer if self.hold_host else None
        return [
            CommitProtocol(peer, ledger, peers, self.elections, self.forks, fetcher, self.tree, feed, pushed),
            OfferProtocol(peer, ledger, peers, self.elections, feed, queue, adopt),
            ElectionProtocol(peer, ledger, peers, self.elections),
            MembershipProtocol(peer, ledger, peers, self.admissions, self.eligibility, self.motions),
            ForkProtocol(peer, ledger, self.forks),
            ConfirmProtocol(self.id, peer, store, ledger, peers, replicator, queue, self.departures, self.motions),
            HeartbeatProtocol(peer, ledger, peers, self.heartbeats),
            HistoryProtocol(peer, ledger, self.backfill),
            RetentionProtocol(peer, ledger, self._past_keeper),
            LinkProtocol(peer, ledger, peers, self.peer_progress, self.addresses),
            ProgressProtocol(peer, ledger, peers, replicator, self.eligibility, self.holders, self.peer_progress, feed),
            SightingProtocol(peer, self.census.sightings),
            AddressProtocol(peer, ledger, peers, self.addresses),
            NestedHistoryProtocol(peer, ledger, self.nested_histories),
            PunchProtocol(peer, self._puncher),
            BlockProtocol(peer, store, ledger, fetcher, replicator, self.foreground),
            TreeProtocol(peer, self.tree),
            HoldProtocol(peer, store, replicator, self.holds, host),
            FragmentCalls(self.fragments, peer),
            self.voter_poll,
            self.dht,
            self.locks.driver if self.locks else LockRelay(peers),
        ]

    def _tasks(self) -> list[Task]:
        tasks: list[Task] = [self.connections.run, self.tree.run, self.child_lease.run, self.mdns.run]
        tasks += [self._network_follower.run]
        if self.parent is None:
            tasks += [self.connections.acceptor.run, self.port.watch_network]
            tasks += [self.port_mapper.run_ipv4, self.port_mapper.run_ipv6]
        else:
            tasks += [self._inherit_addresses, self._offer_history]
        tasks += [self.dht.run, self.finder.run, self._announcer.run, self.census.run]
        tasks += [self.elections.run, self.heartbeats.run, self.weight_keeper.run, self.weight_target.run]
        tasks += [self._fork_healer.run, self._purge_follower.run]
        tasks += [self.replicator.keep_newest, self.replicator.keep_history, self.backfill.run]
        tasks += [self.scrubber.run, self.scrubber.keep_healing]
        tasks += [
            self.collector.run,
            self.eraser.run,
            self.thinner.run,
            self.pruner.run,
            self.low_water_mark.run,
            self.shedder.run,
            self._past_keeper.run,
        ]
        tasks += [self.archiver.run, self.archiver.reader.run, self.store.write_behind, self._keep_durable]
        tasks += self.workspace.tasks() if self.workspace else []
        tasks += [self.locks.driver.run, self.locks.driver.hand_over] if self.locks else []
        tasks += [part.run for part in (self.proposer, self._expired_base, self.resolvers, self.loss_watcher) if part]
        tasks += [self.name_index.run] if self.name_index else []
        tasks += [self._forecast.run] if self._forecast else []
        tasks += [self.resolvers.run_hook] if self.resolvers else []
        tasks += [self.notifier.watch_changes, self.notifier.watch_copies] if self.notifier else []
        tasks += [self.strict_calls.undo_abandoned] if self.strict_calls else []
        return tasks + ([self.hold_host.expire, self.hold_host.keep_current] if self.hold_host else [])

    async def _inherit_addresses(self) -> None:
        assert self.parent is not None
        await self.addresses.inherit(self.parent.addresses, self.ledger)

    async def _offer_history(self) -> None:
        assert self.parent is not None
        await self.parent.nested_histories.offer(self.ledger)

    @property
    def member(self) -> Member:
        member = self.ledger.holdings.roster.record_of(self.id)
        assert member is not None
        return member

    @property
    def can_commit(self) -> bool:
        """Whether a quorum of voters that do not abstain is in reach."""
        roster = self.ledger.holdings.roster
        voting = (self.eligibility.remaining_units() - self.member.units) | self.elections.voting_units
        is_stopped = self.ledger.is_halted or self.departures.own_notice is not None
        return not is_stopped and roster.is_quorum(self.peers.reachable() & voting)

    async def until_outdated(self) -> None:
        """Returns when this device has gained or lost the volume's key, so that its parts must be made anew."""
        await self.ledger.changed.until(lambda: self.member.role.holds_key != (self.workspace is not None))

    def require_member(self) -> None:
        if self.departures.own_notice is not None:
            raise OceanError("This device is no longer a member; run that on one that is, or join anew.")

    def require_live(self) -> None:
        """For what cannot be done while commits are halted."""
        self.require_member()
        if self.ledger.is_halted:
            raise OceanError("Commits are halted, since the volume has forked; `oceanfs-ctl status` says what to do.")

    def require_strict_calls(self) -> StrictCalls:
        self.require_workspace()
        assert self.strict_calls is not None
        return self.strict_calls

    def require_locks(self) -> DeviceLocks:
        self.require_workspace()
        assert self.locks is not None
        return self.locks

    def require_name_index(self) -> NameIndex:
        self.require_workspace()
        assert self.name_index is not None
        return self.name_index

    def require_workspace(self) -> Workspace:
        if self.workspace is None:
            raise OceanError("This is a storage device, which has no key and sees no files; do that on another device.")
        return self.workspace

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            for task in self._tasks():
                nursery.start_soon(supervise, task.__qualname__, partial(self._unless_keyless, task))

    async def _unless_keyless(self, task: Task) -> None:
        """Runs the task. A device just demoted to storage cannot decrypt new versions, so it waits to be made anew."""
        try:
            await task()
        except Malformed:
            if self.workspace is None or self.member.role.holds_key:
                raise
            await trio.sleep_forever()

    async def hand_over(self) -> None:
        """Before stopping: gives the last writes a moment to commit, so that they are not on this disk alone."""
        with trio.move_on_after(HAND_OVER_S), suppress(MissingBlock, OSError):
            if self.workspace is not None:
                self.workspace.publisher.publish()
            pending, has_quorum = self.ledger.pending, self.peers.has_quorum
            await self.changed.until(lambda: all(each.body.writer != self.id for each in pending) or not has_quorum())
        await self.tree.leave()

    def save(self) -> None:
        """Logs what is only in memory. Closing the store then makes it durable."""
        self.weight_target.save()
        if self.workspace is not None:
            with self.store.space.collecting():  # the last chance, so worth the last of the reserve
                self.workspace.working.save()

    async def _keep_durable(self) -> None:
        store, appended, working = self.store, Signal(), self.workspace.working if self.workspace else None
        store.on_append = appended.fire
        signals = appended | (self.workspace.changed if self.workspace else Signals())

        def has_work() -> bool:
            return not store.is_durable or store.checkpoint_is_due or (working is not None and working.is_dirty)

        while True:
            await signals.until(has_work, trio.current_time() + store.space.safe_for_s)
            added_bytes = store.added_bytes
            await trio.sleep(SYNC_INTERVAL_S)
            store.space.adjust_reserve_file()
            if working is not None and working.is_dirty:
                with suppress(MissingBlock, DiskFull):
                    working.save()
            # A checkpoint's thread competes for the interpreter, so it waits for a lull if it can.
            is_busy = self.foreground.is_busy() or store.added_bytes - added_bytes >= WRITE_BEHIND_BYTES
            is_due = store.checkpoint_is_overdue if is_busy else store.checkpoint_is_due
            await (store.checkpoint() if is_due else store.sync())
