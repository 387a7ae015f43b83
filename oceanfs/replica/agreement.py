"""For callers that would rather wait for the voters than work alone: strict mounts and locks."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import trio

from oceanfs.btree.tree import Tree
from oceanfs.errors import OceanError
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest
from oceanfs.replica.fetcher import Unavailable
from oceanfs.replica.folder import Folder
from oceanfs.replica.guards import Guard
from oceanfs.replica.ledger import Fate
from oceanfs.replica.parts import Replication

log = logging.getLogger(__name__)


class NoQuorum(Unavailable):
    def __init__(self) -> None:
        OceanError.__init__(self, "A quorum of voters did not answer in time; see `oceanfs-ctl status`.")


class Agreement:
    """Nothing here waits for the kernel's caches to be invalidated: a request that calls it may hold their locks."""

    def __init__(self, own_id: DeviceId, parts: Replication, folder: Folder) -> None:
        self._own_id, self._parts, self._folder, self._ledger = own_id, parts, folder, parts.ledger
        self.timeout_s = 5.0
        self._abandoned: dict[Digest, tuple[Tree, Tree]] = {}

    async def refresh(self) -> None:
        """Shows everything that had committed before the call."""
        with self._deadline():
            await self._parts.freshness.catch_up()
            await self._folder.view.until_shown()

    async def flush(self) -> None:
        """Waits until all written here has committed."""
        await self._folder.publisher.publish_durably()
        own = [update.id for update in self._ledger.pending if update.body.writer == self._own_id]
        with self._deadline():
            await self._parts.signal.until(lambda: not any(update in self._ledger.pending for update in own))

    async def commit(self, before: Tree, after: Tree, guard: Guard) -> bool:
        """Whether the guard held, in which case the change now shows. If this fails, the change does not stay."""
        with self._deadline():
            update = self._folder.publisher.submit(before, after, guard=guard)
            try:
                await self._parts.signal.until(lambda: update not in self._ledger.pending)
                await self._folder.view.until_shown()
            except BaseException:
                if before.root != after.root:
                    self._abandoned[update] = before, after
                    self._parts.signal.fire()
                raise
        return self._ledger.status_of(update) is Fate.COMMITTED

    async def undo_abandoned(self) -> None:
        """Or a lock file whose creation was reported as failed would appear later, and never be removed."""
        while True:
            await self._parts.signal.until(lambda: any(each not in self._ledger.pending for each in self._abandoned))
            await self._folder.view.until_shown()
            for update in [each for each in self._abandoned if each not in self._ledger.pending]:
                before, after = self._abandoned.pop(update)
                if self._ledger.status_of(update) is Fate.COMMITTED:
                    self._folder.publisher.submit(after, before)

    @contextmanager
    def _deadline(self) -> Iterator[None]:
        parts = self._parts
        if parts.elections.is_halted or not (parts.peers.expecting or parts.peers.has_quorum()):
            raise NoQuorum
        with trio.move_on_after(self.timeout_s) as limit:
            yield
        if limit.cancelled_caught:
            raise NoQuorum
