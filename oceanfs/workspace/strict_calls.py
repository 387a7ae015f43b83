"""Serves the callers that wait for the voters rather than work alone, which are strict mounts and locks."""

import errno
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import trio

from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.btree.tree import Tree
from oceanfs.consensus.voter_poll import VoterPoll
from oceanfs.errors import OceanError
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest
from oceanfs.ledger.ledger import Ledger, UpdateState
from oceanfs.peers.peers import Peers
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import Task
from oceanfs.transfer.fetcher import RETRY_S, Unavailable
from oceanfs.volume.inode import FsError, Ino, Link
from oceanfs.volume.records import Records
from oceanfs.workspace.guards import Guard
from oceanfs.workspace.workspace import Workspace


class NoQuorum(Unavailable):
    """A call that needs the voters could not reach enough of them in time."""

    def __init__(self) -> None:
        OceanError.__init__(self, "Too few of the devices that vote answered in time; see `oceanfs-ctl status`.")


@dataclass(frozen=True, slots=True)
class StrictCreation:
    """A name that a guarded update makes, recorded so that it can be removed if its caller gives up."""

    parent: Ino
    name: bytes
    ino: Ino
    size_bytes: int


class StrictCalls:
    """Operations that return only once a quorum has answered.

    None waits for the kernel's caches to be invalidated, since the request that calls it may hold their locks.
    """

    def __init__(
        self, own_id: DeviceId, store: Store, ledger: Ledger, peers: Peers, voter_poll: VoterPoll, workspace: Workspace
    ) -> None:
        self._own_id, self._store, self._ledger, self._peers = own_id, store, ledger, peers
        self._voter_poll, self._workspace, self._fetcher = voter_poll, workspace, workspace.fetcher
        self._changed = Signal()
        self._signals = self._changed | ledger.changed
        self.timeout_s = 5.0
        table = self._table = Table(store, "abandoned", StrictCreation)
        self._abandoned: dict[Digest, StrictCreation | None] = {Digest(id): table[id] for id in table.keys_from()}
        """The guarded updates whose callers have given up. They have been sent, so they may still commit."""

    def configure(self, timeout_s: float) -> None:
        self.timeout_s = timeout_s

    async def refresh(self) -> None:
        """Shows everything that had committed before the call, less the creations that failed here."""

        async def wait() -> None:
            await self._voter_poll.catch_up()
            await self._show_when(lambda: not any(self._abandoned.values()))

        if not self._workspace.has_left:
            await self._in_time(wait)

    async def settle(self) -> None:
        """Shows the outcome of each guarded update that was given up on."""
        await self._in_time(partial(self._show_when, lambda: not self._abandoned))

    async def flush(self) -> None:
        """Waits until all written here has committed."""
        await self._workspace.publisher.publish_durably()
        own = [each.id for each in self._ledger.pending if each.body.writer == self._own_id and not each.body.guard]
        if own and not self._workspace.has_left:
            await self._in_time(partial(self._signals.until, lambda: all(map(self._is_decided, own))))
        if self._workspace.may_write:
            self._require_role()  # Losing the writer's role voids what was pending.

    async def commit(self, before: Tree, after: Tree, guard: Guard, made: StrictCreation | None = None) -> bool:
        """Commits a guarded change, and returns whether the guard held. After an error, what it `made` is undone."""
        self._require_hope()
        self._require_role()
        update = self._workspace.publisher.submit(before, after, guard=guard)
        try:
            await self._in_time(partial(self._show_when, lambda: self._is_decided(update)))
        except BaseException:
            self._abandoned[update] = made
            self._changed.fire()
            if made is not None:
                with suppress(DiskFull):
                    self._store.write([self._table.put(update, made)])
                    self._store.sync_now()
            raise
        return self._ledger.status_of(update) is UpdateState.COMMITTED

    async def undo_abandoned(self) -> None:
        """Removes creations that were reported as failed but committed later, or a lock file would stay for ever."""
        while True:
            await self._signals.until(lambda: any(map(self._is_decided, self._abandoned)))
            decided = list(filter(self._is_decided, self._abandoned))
            await self._workspace.view.until_shown()
            try:
                for update in decided:
                    if (made := self._abandoned[update]) is not None:
                        await self._fetcher.retrying(self._undo, update, made)
                    del self._abandoned[update]
                    self._changed.fire()
            except Unavailable:
                await trio.sleep(RETRY_S)

    def _undo(self, update: Digest, made: StrictCreation) -> None:
        """Removes what an abandoned update made, unless another device has put it to use meanwhile."""
        records, link = Records(self._workspace.present().tree), Link(made.parent, made.name)
        inode = records.inode(made.ino) if records.entry(*link) == made.ino else None
        is_unused = inode is not None and (inode.content.size_bytes, inode.children) == (made.size_bytes, 0)
        is_committed = self._ledger.status_of(update) is UpdateState.COMMITTED
        if is_unused and is_committed and self._ledger.roster.may_write(self._own_id):
            records.remove(made.ino, link, time.time_ns())
            self._workspace.publisher.submit(records.draft.base, records.draft.tree(), [self._table.delete(update)])
        else:
            self._store.write([self._table.delete(update)])

    async def _show_when(self, condition: Callable[[], bool]) -> None:
        await self._signals.until(condition)
        await self._workspace.view.until_shown()

    def _is_decided(self, update: Digest) -> bool:
        return self._ledger.status_of(update) is not UpdateState.TENTATIVE

    def _require_role(self) -> None:
        if not self._ledger.roster.may_write(self._own_id):
            raise FsError(errno.EROFS)

    def _require_hope(self) -> None:
        if self._ledger.is_halted or not (self._peers.is_connecting or self._peers.has_quorum()):
            raise NoQuorum

    async def _in_time(self, wait: Task) -> None:
        """Runs a wait under the timeout. With a quorum, that counts from the last data, as a file may be large."""
        self._require_hope()
        peers, since_s = self._peers, trio.current_time()
        while trio.current_time() < since_s + self.timeout_s:
            with trio.move_on_at(since_s + self.timeout_s):
                await wait()
                return
            if peers.has_quorum():
                since_s = max([since_s, *(peer.channel.last_bulk_s for peer in peers.all())])
        raise NoQuorum
