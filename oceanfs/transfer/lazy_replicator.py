"""Fetches, in the background, the little that a lazy device keeps without being asked."""

from collections.abc import Sequence

import trio

from oceanfs.blocks.names import Bguid, Ref, name_in
from oceanfs.btree.diff import diff
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.history.update import Update
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import NewUpdate
from oceanfs.peers.peers import Peer, Peers
from oceanfs.transfer.differences import visit_changes
from oceanfs.transfer.fetcher import Fetcher, Unavailable
from oceanfs.transfer.outline import OutlineFetcher
from oceanfs.transfer.replicator import Replicator, UnheldCandidates
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Content, ContentForm
from oceanfs.voting.version_run import Candidate

ORPHAN_WAIT_S = 1.0
"""How long an update whose author is out of reach is left for a device that holds it to commit."""


class LazyReplicator(Replicator):
    """Keeps the outline of the newest version, and the blocks of updates that cannot commit without this device."""

    is_lazy = True

    def __init__(
        self, node_store: NodeStore, ledger: Ledger, candidates: UnheldCandidates, fetcher: Fetcher, peers: Peers
    ) -> None:
        super().__init__(node_store.store, ledger, candidates, fetcher, peers)
        self._node_store, self.outline = node_store, OutlineFetcher(node_store, fetcher, deep=True)
        self.whole_versions = 0

    def self_sufficient_from(self) -> int:
        """A lazy device holds no version whole, so what it shows or has pending needs others to keep history."""
        return 0 if self._ledger.pending else max(self.whole_versions - 1, 0)

    async def keep_newest(self) -> None:
        while True:
            await (self._ledger.changed | self.changed).until(lambda: self.whole_versions <= self._ledger.tip.number)
            tip = self._ledger.tip
            try:
                await self.outline.fetch(Tree.opened(self._node_store, tip.version.body.root), urgent=False)
            except Unavailable:
                await self._fetcher.wait_to_retry()
            else:
                self.whole_versions = tip.number + 1
                self.changed.fire()

    async def keep_history(self) -> None:
        await trio.sleep_forever()

    async def acquire(self, offers: Sequence[NewUpdate | Candidate], source: Peer | None, *, may_give_up: bool) -> None:
        """Leaves to the others the work that they can commit. Fetches and keeps the rest, as a full device would."""
        updates = [each.update for each in offers if isinstance(each, NewUpdate)]
        deadline_s = trio.current_time() + ORPHAN_WAIT_S
        for update in updates:
            while source is not None and not self._ledger.pending.is_known(update.id):
                author, is_early = update.body.writer, trio.current_time() < deadline_s
                if self._can_commit_without_us(author):
                    await (self._ledger.changed | self._peers.changed).wait()
                elif is_early and author not in self._peers.routes:
                    await (self._ledger.changed | self._peers.changed).wait(deadline_s)
                else:
                    break
        updates = [update for update in updates if not self._ledger.pending.is_known(update.id)]
        with self._fetcher.protecting([root for update in updates for root in update.body.roots]):
            for update in updates:
                await self._fetch_changes(update.body, source)

    def _can_commit_without_us(self, author: DeviceId) -> bool:
        roster, link_map = self._ledger.holdings.roster, self._peers.link_map
        lazy = {member.id for member in roster.members if member.lazy}
        reach = {author, *link_map.routes(link_map.neighbours(author), lazy)}
        return author in self._peers.routes and roster.is_quorum(roster.units_of(reach))

    async def _fetch_changes(self, update: Update, source: Peer | None) -> None:
        async def take(changes: list[InodeChange]) -> None:
            await self._fetcher.fetch_available(await self._fetcher.retrying(self._new_blocks, changes), source)

        before, after = Tree.opened(self._node_store, update.before), Tree.opened(self._node_store, update.after)
        for tree in (before, after):
            await self.outline.fetch(tree, urgent=False)
        await visit_changes(before, after, self._fetcher, take)
        # The sender may lack old blocks, as of a file that it restored. So only its leaving midway is a failure.
        if source is not None and source not in self._peers.all():
            raise Unavailable

    def _new_blocks(self, changes: list[InodeChange]) -> list[Bguid]:
        refs: list[Ref] = []
        for change in changes:
            if change.new is not None and change.content_changed:
                was, now = Content() if change.old is None else change.old.content, change.new.content
                if now.form == ContentForm.EXTENTS:
                    old = Tree(self._node_store, was.ref) if was.form == ContentForm.EXTENTS else Tree(self._node_store)
                    differences = list(diff(old, Tree(self._node_store, now.ref)))
                    known = {each.old.ref for each in differences if each.old}
                    refs += [each.new.ref for each in differences if each.new and each.new.ref not in known]
                elif now.ref:
                    refs.append(now.ref)
        return list(map(name_in, refs))
