"""Rescues work that was written on a version which this device did not hold, and which has since been collected.

Nobody can complete such an update, so it can never commit. Its holder merges it with the newest version, and publishes
the result as a repeat of it. Only what is in that result has to be found.
"""

import logging

import trio

from oceanfs.blocks.names import Bguid, MissingBlock, SealedRoot, name_in
from oceanfs.blocks.reachability import MarkSet
from oceanfs.blocks.sealing import children_of
from oceanfs.blocks.store import Store
from oceanfs.btree.tree import Tree
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.republishing import repeats_of
from oceanfs.history.orphan import Work
from oceanfs.history.update import Update, work_of
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Digest, Signed
from oceanfs.ledger.founding import empty_tree
from oceanfs.ledger.ledger import Ledger
from oceanfs.merge.origin import Origin
from oceanfs.merge.three_way import merging
from oceanfs.peers.peers import Peer, Peers
from oceanfs.runtime.tasks import Pause
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.transfer.outline import OutlineFetcher
from oceanfs.volume.salvage import Salvager
from oceanfs.workspace.orphan_adopter import run_merge
from oceanfs.workspace.workspace import Workspace

log = logging.getLogger(__name__)

PATIENCE_S, MAX_PATIENCE_S = 1.5, 600


class ExpiredBaseRecovery:
    """Notices pending updates whose base has been collected, and publishes them again on the newest version."""

    def __init__(
        self,
        identity: Identity,
        store: Store,
        ledger: Ledger,
        peers: Peers,
        elections: Elections,
        workspace: Workspace,
        pause_reclaimer: Pause,
    ) -> None:
        self._identity, self._store, self._ledger, self._peers = identity, store, ledger, peers
        self._elections, self._workspace, self._pause_reclaimer = elections, workspace, pause_reclaimer

        self._fetcher = workspace.fetcher

    async def run(self) -> None:
        """Acts when an update stays pending while peers keep asking for blocks that cannot be found for them."""
        fetcher, patience_s = self._fetcher, PATIENCE_S
        while True:
            await fetcher.changed.until_changed(lambda: fetcher.unmet_requests, fetcher.unmet_requests)
            if (first := self._first_incomplete()) is None:
                continue
            await trio.sleep(patience_s)
            number, unmet = self._ledger.tip.number, self._fetcher.unmet_requests
            await trio.sleep(patience_s)
            if first not in self._ledger.pending:
                patience_s = PATIENCE_S
            elif unmet != self._fetcher.unmet_requests and (witness := self._witness(number)) is not None:
                try:
                    with self._pause_reclaimer():
                        await self._publish_again(first, witness)
                except Unavailable:
                    log.info("could not publish stranded work again")
                patience_s = min(2 * patience_s, MAX_PATIENCE_S)

    def _first_incomplete(self) -> Digest | None:
        is_whole = self._store.is_whole
        return next((each.id for each in self._ledger.pending.ready if not all(map(is_whole, each.body.roots))), None)

    def _witness(self, number: int) -> Peer | None:
        """Returns a peer that has every kept version. What it and a quorum lack was collected, and is not just away."""
        peers = self._peers
        if not peers.has_quorum():
            return None
        for peer in peers.all():
            keeps_all = peers.are_all_connected or peer.lacks_below <= self._ledger.tip.version.body.kept_from
            if keeps_all and peer.has_versions_through(number):
                return peer
        peers.call_all()
        return None

    async def _publish_again(self, first: Digest, witness: Peer) -> None:
        ledger, publisher, tip = self._ledger, self._workspace.publisher, self._ledger.tip
        works: dict[Digest, Work] = {}
        rebaser = _Rebaser(ledger, self._peers, self._workspace, witness, first)
        await rebaser.begin()
        while self._workspace.may_write:
            await self._fetcher.retrying(publisher.publish)
            waiting = [each for each in ledger.pending.ready if not each.body.guard and work_of(each) not in works]
            if not (waiting := [each for each in waiting if not ledger.chain.has_work(work_of(each))]):
                break
            for update in waiting:
                if work_of(update) not in works:
                    works[work_of(update)] = await rebaser.take(update)
        if first not in ledger.pending or tip.generation != ledger.tip.generation:
            return
        log.warning("%d updates were written on history that has been collected, and are published again", len(works))
        updates = repeats_of(self._identity, self._workspace.node_store.secret, tip, works.values())
        ledger.supersede_updates(updates, publisher.rows_to_start_over(tip, updates))
        self._elections.forget_unheld()
        for peer in self._peers.all():  # Each would otherwise go on trying to fetch the old updates.
            peer.scope.cancel()


class _Rebaser:
    """Applies updates one after another to a version, and leaves out of each result what nobody has."""

    def __init__(self, ledger: Ledger, peers: Peers, workspace: Workspace, witness: Peer, tag: Digest) -> None:
        self._ledger, self._peers, self._witness, self._fetcher = ledger, peers, witness, workspace.fetcher
        node_store = self._node_store = workspace.node_store
        self._store, self._secret = node_store.store, node_store.secret
        self._lost, self._marking = set[Bguid](), MarkSet(self._store)
        self._merged = self._mended = Tree.opened(node_store, ledger.tip.version.body.root)
        self._salvager = Salvager(self._merged, self._lost, workspace.device_name, tag.hex()[:8])

    async def begin(self) -> None:
        """Marks what the version itself reaches, since that need not be looked for."""
        await OutlineFetcher(self._node_store, self._fetcher, deep=True).fetch(self._merged, urgent=True)
        await self._marking.add([name_in(self._merged.root)])

    async def take(self, update: Signed[Update]) -> Work:
        made, name_of = update.body, self._ledger.roster.name_of
        base, after = Tree.opened(self._node_store, made.before), Tree.opened(self._node_store, made.after)
        await self._complete(merged := await self._merge(base, after, Origin(name_of(made.writer), work_of(update))))
        before, self._merged = self._mended, merged
        self._mended = await self._fetcher.retrying(self._salvager.salvage, merged) if self._lost else merged
        roots = SealedRoot.of(before.root, self._secret), SealedRoot.of(self._mended.root, self._secret)
        return Work(work_of(update), update.body.writer, *roots, update.body.time_ns)

    async def _merge(self, base: Tree, after: Tree, origin: Origin) -> Tree:
        """Merges one update. If its base's own directories are lost, all in `after` is new and nothing is deleted."""

        async def fetch(missing: MissingBlock) -> None:
            nonlocal base
            if missing.name not in self._lost:
                await self._look_for([missing.name, *missing.soon])
            elif base.root == (base := empty_tree(self._node_store, 0)).root:
                raise Unavailable from None

        return await run_merge(lambda: merging(base, after, self._merged, origin, self._lost), fetch)

    async def _complete(self, tree: Tree) -> None:
        """Fetches what is new in the tree, a level at a time."""
        store, level = self._store, {name_in(tree.root)}
        while level := level - self._marking.marked:
            await self._look_for(list(level))
            self._marking.marked |= level
            places = ((name, store.catalog.place(name)) for name in level - self._lost)
            parents = [name for name, place in places if place is not None and place.has_children]
            level = {child for name in parents for child in children_of(store.read_block(name))}

    async def _look_for(self, names: list[Bguid]) -> None:
        asked = list(self._peers.all())
        names = [name for name in names if name not in self._lost and not self._store.has(name)]
        await self._fetcher.fetch_available(names, self._witness)
        if absent := [name for name in names if not self._store.has(name)]:
            have_all_answered = {self._witness, *asked} <= set(self._peers.all())
            if not (have_all_answered and self._store.space.has_room_for_others):
                raise Unavailable
            self._lost.update(absent)
