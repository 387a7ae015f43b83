"""`sync`: waits until this device and the volume agree."""

import math

import trio

from oceanfs.api.mount_table import encode_path
from oceanfs.api.sync import Sync
from oceanfs.btree.tree import Tree
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.nesting.shared_directories import SharedDirectories
from oceanfs.connections.dialler import LAST_RETRY_S
from oceanfs.consensus.fork_healer import TURN_S
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.update import Update, work_of
from oceanfs.ledger.ledger import UpdateState
from oceanfs.transfer.differences import visit_changes
from oceanfs.transfer.fetcher import RETRY_S, Unavailable
from oceanfs.transfer.subtree import fetch_path
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.describe import Describer, PathChange, is_within
from oceanfs.volume.transaction import Action, Edit
from oceanfs.workspace.guards import Guard

MIN_WAIT_S = 0.5
"""Even with nothing to wait for, `sync` asks the voters and syncs the disk, so a shorter timeout could never be met."""


@handles(Sync)
async def sync(context: Context, request: Sync) -> int:
    device = context.device
    barrier = SyncBarrier(device)
    timeout_s = math.inf if request.timeout_s is None else max(request.timeout_s, MIN_WAIT_S)
    deadline_s = trio.current_time() + timeout_s
    if device.ledger.is_halted and device.peers.is_connecting:  # An admin may be about to end the halt.
        with trio.move_on_at(min(deadline_s, trio.current_time() + 2 * LAST_RETRY_S + 3 * TURN_S)):
            await device.changed.until(lambda: not device.ledger.is_halted)
    device.require_live()
    version = None
    with trio.move_on_at(deadline_s):
        barrier.waiting_for = "the mount to come back"
        if context.mount.is_dead:
            await context.mount.mount_again()
        barrier.waiting_for = "the files beneath the mount to be taken in"
        if (adoption := context.mount.adoption) is not None:
            await adoption.catch_up()
        await barrier.wait(None if request.path is None else encode_path(request.path))
        if request.path is None:
            await _sync_nested(context, barrier)
        version = device.ledger.tip.number
        if device.workspace is not None:  # This is a courtesy, and the timeout only cuts it short.
            await device.workspace.view.until_watchers_told()
    if version is not None:
        return version
    advice = "run `oceanfs-ctl online`" if device.port.network.offline else "see `oceanfs-ctl status`"
    raise OceanError(f"After {timeout_s:g} s, still waiting for {barrier.waiting_for}; {advice}.")


async def _sync_nested(context: Context, barrier: "SyncBarrier") -> None:
    """Waits for each shared directory too, since to the user it is part of the folder."""
    barrier.waiting_for = "a shared directory"
    live = (each.volume for each in context.device.ledger.roster.nested if not each.ended)
    running = [await context.nested.until_running(volume, context.state.nested(volume)) for volume in live]
    await context.part(SharedDirectories).catch_up()
    for nested in running:
        await SyncBarrier(nested.device).wait(None)
        await _sync_nested(nested, barrier)
        if nested.device.workspace is not None:
            await nested.device.workspace.view.until_watchers_told()


class SyncBarrier:
    """Waits until this device's updates have committed, and the newest version is here."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self.waiting_for = ""

    async def wait(self, path: bytes | None) -> None:
        while True:
            rewinds = self._device.ledger.rewinds
            try:
                await self._pass(path)
            except Unavailable:
                await trio.sleep(RETRY_S)
            else:
                if rewinds == self._device.ledger.rewinds:  # or what had committed is tentative again
                    return

    async def _pass(self, path: bytes | None) -> None:
        workspace, replicator = self._device.workspace, self._device.replicator
        ledger, signal = self._device.ledger, self._device.changed
        self.waiting_for = "this device's changes to commit"
        if workspace is not None:
            workspace.working.names.note_sync()
            await workspace.local_tree.settle()
            await self._device.fetcher.retrying(workspace.publisher.publish)
        await self._committed(path)
        await signal.until(lambda: not ledger.orphans.count_by(self._device.id))
        self.waiting_for = "a majority of voters to confirm the newest version"
        await self._device.voter_poll.catch_up()
        newest = ledger.tip.number
        self.waiting_for = f"version {newest} to be fetched"
        if workspace is not None:
            await workspace.view.catch_up()
            await workspace.local_tree.settle()
        if path is not None:
            workspace = self._device.require_workspace()
            await self._device.fetcher.retrying(workspace.refuse_ignored, path)
            await fetch_path(workspace.working.base, path, self._device.fetcher)
            await self._device.store.sync()
            return
        await signal.until(lambda: replicator.whole_versions > newest and (not workspace or workspace.pins.are_here))
        await signal.until(
            lambda: not any(each.device in self._device.peers.routes for each in ledger.retained.purges.unknown)
        )
        if self._device.loss_watcher is not None:
            await self._device.loss_watcher.catch_up()
        if (resolvers := self._device.resolvers) is not None and resolvers.has_resolving_to_do:
            self.waiting_for = "this device's resolvers"
            passes = resolvers.passes
            await signal.until(lambda: not resolvers.has_resolving_to_do or resolvers.passes > passes + 1)
            await self._committed(None)
        await self._device.store.sync()

    async def _committed(self, path: bytes | None) -> None:
        """Waits for this device's updates, or for the last that touches `path`, since they commit in order."""
        ledger, pending = self._device.ledger, self._device.ledger.pending
        own = sorted((each for each in pending if each.body.writer == self._device.id), key=lambda u: -u.body.counter)
        for update in own:
            if update.id in pending and (path is None or await self._touches(update.body, path)):
                while pending.successor_of(update.id) in pending:
                    await self._device.changed.wait()
            while pending.was_voided(update.id) and ledger.status_of(work_of(update)) is UpdateState.TENTATIVE:
                await self._device.changed.wait()  # it was published again

    async def _touches(self, update: Update, path: bytes) -> bool:
        node_store, fetcher = self._device.require_workspace().node_store, self._device.fetcher
        found: list[PathChange] = []
        if update.guard and (transaction := Guard.revealed(update.guard, node_store.secret).transaction):
            return any(_may_touch(edit, path) for edit in transaction.edits())  # its roots hold only payloads
        before, after = (Tree.opened(node_store, root) for root in (update.before, update.after))

        async def take(changes: list[InodeChange]) -> None:
            if not found:
                described = await fetcher.retrying(Describer(before, after).describe, changes)
                found.extend(change for change in described if change.touches(path))

        await visit_changes(before, after, fetcher, take)
        return bool(found)


def _may_touch(edit: Edit, path: bytes) -> bool:
    """Says whether the edit is at, below or above `path`."""
    named = (edit.path, edit.other) if edit.action is Action.RENAME else (edit.path,)
    return any(is_within(each, path) or (each and is_within(path, each)) for each in named)
