"""Publishes orphans again: work from an abandoned history that a keyless, reading or lazy member has brought.

The work is merged here first, so only the blocks that it changed are needed. A lazy holder has no others.
"""

import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import cast

import trio

from oceanfs.blocks.names import MissingBlock, name_in
from oceanfs.btree.tree import Tree
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.orphan import OrphanedWork
from oceanfs.keys.identity import Identity
from oceanfs.keys.secret import VolumeSecret
from oceanfs.ledger.ledger import Ledger
from oceanfs.merge.origin import Origin
from oceanfs.merge.three_way import MergeSteps, merging
from oceanfs.peers.peers import Peer, Peers
from oceanfs.runtime.tasks import Pause
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.transfer.outline import OutlineFetcher
from oceanfs.workspace.workspace import Workspace

log = logging.getLogger(__name__)


async def run_merge(begin: Callable[[], MergeSteps], fetch: Callable[[MissingBlock], Awaitable[None]]) -> Tree:
    """Runs a merge in steps. After each block that it finds missing, it calls `fetch` and begins again."""
    while True:
        try:
            steps = begin()
            while True:
                next(steps)
                await trio.lowlevel.checkpoint()
        except StopIteration as finished:
            return cast(Tree, finished.value)
        except MissingBlock as missing:
            await fetch(missing)


class OrphanAdopter:
    """Merges each orphan into the present tree, and publishes the result as this device's update."""

    def __init__(
        self, identity: Identity, ledger: Ledger, peers: Peers, workspace: Workspace, pause_reclaimer: Pause
    ) -> None:
        self._identity, self._ledger, self._peers, self._workspace = identity, ledger, peers, workspace
        self._pause_reclaimer, self._fetcher = pause_reclaimer, workspace.fetcher

        self._outline = OutlineFetcher(workspace.node_store, workspace.fetcher, deep=False)
        self._adopting = trio.Lock()

    async def adopt(self, orphan: OrphanedWork, holder: Peer | None) -> bool:
        """Returns whether it published the orphan. If blocks are missing, the holder offers it when they next meet."""
        async with self._adopting:
            if not self._is_wanted(orphan):
                return False
            try:
                with self._pause_reclaimer():
                    return await self._publish(orphan, holder)
            except (Unavailable, Malformed) as error:
                log.warning("work from an earlier generation is left out for now: %s", error)
                return False

    def _is_wanted(self, orphan: OrphanedWork) -> bool:
        ledger = self._ledger
        is_allowed = ledger.roster.may_write(self._identity.id) and orphan.is_by_writers(ledger.roster)
        is_new = ledger.tip.generation > 0 and not (
            ledger.has_heard_of(orphan.work.id) or orphan.work.is_in(ledger.chain)
        )
        return is_allowed and is_new and orphan.is_authentic(ledger.chain, ledger.retained, time.time_ns())

    async def _publish(self, orphan: OrphanedWork, holder: Peer | None) -> bool:
        workspace, work, secret = self._workspace, orphan.work, self._secret_for(orphan)
        before, after = (Tree(workspace.node_store, root.open(secret)) for root in (work.before, work.after))
        for tree in (before, after):
            with suppress(Unavailable):
                await self._outline.fetch(tree, urgent=True)
        await workspace.view.until_shown()
        rewinds, current = self._ledger.rewinds, (await self._fetcher.retrying(workspace.present)).tree
        origin, fetcher = Origin(self._ledger.roster.name_of(work.author), work.id), self._fetcher
        result = await run_merge(lambda: merging(before, after, current, origin, fetcher.lost), fetcher.fetch_missing)
        try:
            await self._fetcher.make_whole([name_in(result.root)], holder, urgent=True)
        except Unavailable:
            roster = self._ledger.roster
            if not any(peer is holder and peer.id in roster and roster[peer.id].lazy for peer in self._peers.all()):
                raise
            await self._fetcher.fetch_or_give_up(name_in(result.root))  # Only lost devices held a file that it changed.
        if is_wanted := rewinds == self._ledger.rewinds and self._is_wanted(orphan):
            workspace.publisher.submit(current, result, repeats=work)
        return is_wanted

    def _secret_for(self, orphan: OrphanedWork) -> VolumeSecret:
        known, roster, identity = self._workspace.node_store.secret, orphan.roster, self._identity
        if roster is None or identity.id not in roster or not roster[identity.id].wrapped_secret:
            return known
        wrapped, volume = roster[identity.id].wrapped_secret, self._ledger.tip.volume
        return VolumeSecret.unwrapped(wrapped, identity, volume, roster.earlier_secrets)
