"""One device's membership of one volume. This only connects the parts; each does its own work."""

from contextlib import suppress

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import Store
from oceanfs.blocks.vault import Vault
from oceanfs.btree.nodes import Forest
from oceanfs.errors import OceanError
from oceanfs.history.roster import Member
from oceanfs.keys.identity import Identity
from oceanfs.keys.secret import VolumeSecret
from oceanfs.replica.addresses import AddressBook
from oceanfs.replica.admissions import Admissions
from oceanfs.replica.collector import Collector
from oceanfs.replica.commands import Workbench
from oceanfs.replica.connections import Connections
from oceanfs.replica.elections import Elections
from oceanfs.replica.fetcher import Fetcher
from oceanfs.replica.fill import Fill
from oceanfs.replica.folder import Folder
from oceanfs.replica.freshness import Freshness
from oceanfs.replica.holders import Holders
from oceanfs.replica.invitations import Invitations
from oceanfs.replica.lazy.eviction import Evictor
from oceanfs.replica.lazy.fill import LazyFill
from oceanfs.replica.ledger import Ledger
from oceanfs.replica.parts import Replication
from oceanfs.replica.peers import Peers
from oceanfs.replica.scrub import Scrub
from oceanfs.replica.serving import Foreground
from oceanfs.replica.settling import Settling
from oceanfs.replica.standing import Standing
from oceanfs.replica.tasks import Signal, supervise
from oceanfs.replica.whereabouts import Whereabouts

SYNC_INTERVAL_S = 1.0
HAND_OVER_S = 2.0


class Device:
    def __init__(self, identity: Identity, store: Store, workbench: Workbench | None = None) -> None:
        """With no `workbench`, none of the user's commands are run."""
        self.id, self.identity = identity.id, identity
        signal, ledger, addresses = Signal(), Ledger(store), AddressBook(store)
        if identity.id not in ledger.roster:
            raise OceanError("This device's key is not that of a member; restore the right device.key or join again.")
        peers = Peers(identity, ledger, signal)
        fetcher = Fetcher(store, ledger, peers, signal)
        standing = Standing(identity, store, ledger, peers)
        elections = Elections(identity, store, ledger, peers, standing, signal)
        admissions = Admissions(ledger, peers, addresses, signal)
        member, forest = ledger.roster[identity.id], None
        if member.role.holds_key:
            forest = Forest(Vault(store, VolumeSecret.unwrapped(member.wrapped_secret, identity, ledger.tip.volume)))
        lazy_fill = LazyFill(forest, ledger, elections, fetcher, peers, signal) if forest and member.lazy else None
        fill = lazy_fill or Fill(store, ledger, elections, fetcher, peers, signal)
        self.parts = Replication(
            store=store,
            ledger=ledger,
            peers=peers,
            addresses=addresses,
            fetcher=fetcher,
            standing=standing,
            elections=elections,
            admissions=admissions,
            fill=fill,
            holders=Holders(identity.id, ledger, peers, fill),
            freshness=Freshness(identity, ledger, peers, elections, signal),
            whereabouts=Whereabouts(store),
            foreground=Foreground(),
            signal=signal,
        )
        self.invitations = Invitations(identity, store, ledger)
        self.connections = Connections(identity, self.parts, self.invitations)
        self.folder = folder = Folder(identity, self.parts, forest) if forest else None
        self.scrub = Scrub(self.parts)
        self.evictor = Evictor(self.parts, folder, folder.pins, lazy_fill.outline) if lazy_fill and folder else None
        self.collector = self.evictor or Collector(identity.id, self.parts, folder)
        self.settling = (
            Settling(self.parts, folder, self.collector.held_off, workbench) if folder and workbench else None
        )

    @property
    def member(self) -> Member:
        return self.parts.ledger.roster[self.id]

    def readable(self) -> Folder:
        if self.folder is None:
            raise OceanError("This is a storage device, which has no key and sees no files; do that on another device.")
        return self.folder

    async def run(self) -> None:
        parts = self.parts
        tasks = [self.connections.run, parts.elections.run, parts.fill.keep_present, parts.fill.keep_past]
        tasks += [self.scrub.run, self.scrub.keep_healing, self.collector.run]
        tasks += [] if self.settling is None else [self.settling.run]
        async with trio.open_nursery() as nursery:
            for task in (*tasks, self._keep_durable, *(self.folder.tasks() if self.folder else ())):
                nursery.start_soon(supervise, task.__qualname__, task)

    async def hand_over(self) -> None:
        """Before stopping: gives the last writes a moment to commit, so that they are not on this disk alone."""
        parts = self.parts
        with trio.move_on_after(HAND_OVER_S), suppress(MissingBlock, OSError):
            if self.folder is not None:
                self.folder.publisher.publish()
            await parts.signal.until(
                lambda: (
                    all(update.body.writer != self.id for update in parts.ledger.pending)
                    or not parts.peers.reachable(parts.ledger.roster).is_majority
                )
            )

    def save(self) -> None:
        """Logs what is only in memory. Closing the store then makes it durable."""
        if self.folder is not None:
            with self.parts.store.space.collecting():  # the last chance, so worth the last of the reserve
                self.folder.working.save()

    async def _keep_durable(self) -> None:
        store = self.parts.store
        while True:
            await trio.sleep(SYNC_INTERVAL_S)
            store.space.keep_ballast()
            if self.folder is not None and self.folder.working.is_dirty:
                with suppress(MissingBlock, DiskFull):
                    self.folder.working.save()
            await (store.checkpoint() if store.checkpoint_is_due else store.sync())
